"""How each column of a block varies: between which extremes, and whether within groups."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array

_RUN = 2**14  # values


@dataclass(frozen=True)
class Range:
    """The least and greatest value of each column."""

    low: Array
    high: Array

    @classmethod
    def of(cls, columns: Array) -> "Range":
        """NaN where a column has any."""
        rows, width = columns.shape
        if not rows or not width:
            return cls(np.full(width, np.inf), np.full(width, -np.inf))
        fold = _RUN // width
        if fold > 1 and rows > 4 * fold and columns.flags.c_contiguous:
            # NumPy reduces short rows slowly, and a long run stays in the cache for both ends.
            whole = rows - rows % fold
            runs = columns[:whole].reshape(-1, fold, width)
            low, high = runs[0].copy(), runs[0].copy()
            for run in runs[1:]:
                np.minimum(low, run, out=low)
                np.maximum(high, run, out=high)
            columns = np.vstack([low, high, columns[whole:]])
        return cls(columns.min(axis=0).astype(float), columns.max(axis=0).astype(float))

    @classmethod
    def join(cls, ranges: Sequence["Range"]) -> "Range":
        return cls(*map(np.concatenate, zip(*((r.low, r.high) for r in ranges), strict=True)))

    def merge(self, other: "Range") -> "Range":
        return Range(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def finite(self) -> Array:
        return (self.low > -np.inf) & (self.high < np.inf)


@dataclass(frozen=True)
class Variation:
    """Which columns vary within some group; until all do, one row of each group."""

    varies: Array
    keys: Array
    rows: Array

    @classmethod
    def of(cls, keys: Array, rows: Array, known: Array | bool = False) -> "Variation":
        distinct, first, groups = np.unique(keys, return_index=True, return_inverse=True)
        varies = known | (rows != rows[first][groups]).any(axis=0)
        kept = slice(0 if varies.all() else None)
        return cls(varies, distinct[kept], rows[first[kept]])

    def merge(self, other: "Variation") -> "Variation":
        keys, rows = np.append(self.keys, other.keys), np.vstack([self.rows, other.rows])
        return Variation.of(keys, rows, self.varies | other.varies)
