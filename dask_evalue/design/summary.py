"""What the first pass learns about the rows beside the model's own sums."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dask_evalue.arrays import Array, merge
from dask_evalue.errors import DataError, TooFewRowsError
from dask_evalue.io.labels import Labels

_RUN = 2**14  # values
# Codes that archives use for a missing value, compared in float32.
_CODES = np.array(
    [
        *(-99999, -9999.9, -9999, -999.9, -999, -99.99, -99.9, -32768, -32767, -1e20, -1e30),
        *(99.99, 999.9, 9999, 9999.9, 99999, 32767, 1e20, 1e30, 9.96921e36, 9.97e36, -9.96921e36),
    ],
    dtype=np.float32,
)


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
class Suspects:
    """Values that look like undeclared missing codes, and the range of all the other values."""

    ordinary: Range
    counts: dict[tuple[int, float], int]

    @classmethod
    def of(cls, columns: Sequence[Array] | Array, extremes: Range) -> "Suspects":
        low, high = extremes.low.copy(), extremes.high.copy()
        counts: dict[tuple[int, float], int] = {}
        for index in np.flatnonzero(_is_code(low) | _is_code(high)).tolist():
            coded = _is_code(columns[index])
            found = np.unique(columns[index][coded].astype(np.float32), return_counts=True)
            counts |= {(index, float(f"{c:.6g}")): int(n) for c, n in zip(*found, strict=True)}
            rest = Range.of(columns[index][~coded, None])
            low[index], high[index] = rest.low[0], rest.high[0]
        return cls(Range(low, high), counts)

    def merge(self, other: "Suspects") -> "Suspects":
        return Suspects(self.ordinary.merge(other.ordinary), merge(self.counts, other.counts))

    def warnings(self, names: Sequence[str]) -> list[str]:
        messages = []
        for (index, code), count in sorted(self.counts.items()):
            low, high = self.ordinary.low[index], self.ordinary.high[index]
            gap = max(low - code, code - high)
            if gap > 0 and (count > 2 or gap > (high - low) / 4):
                messages.append(
                    f"{names[index]!r} is {code:g} in {count:,} rows, which looks like a code for "
                    f"missing but was read as a number. If it is one, pass "
                    f"na_values={{{names[index]!r}: [{code:g}]}}."
                )
        return messages


def _is_code(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return (values.astype(np.float32)[:, None] == _CODES).any(axis=1)


@dataclass
class DataSummary:
    """One block's findings, or those of many merged."""

    lengths: list[int]  # of each partition, before any row is left out
    n_rows: int = 0
    n_dropped: int = 0
    missing: dict[str, int] = field(default_factory=dict)  # rows, by variable
    infinite: dict[str, int] = field(default_factory=dict)  # rows, by term
    negative_weights: int = 0
    n_between: int = 0  # responses strictly between 0 and 1
    columns: Range | None = None
    response: Range | None = None
    target: Range | None = None  # the response less the offset
    suspects: Suspects | None = None
    labels: dict[str, Labels] = field(default_factory=dict)  # by grouping factor
    calendars: list[tuple[str, str]] = field(default_factory=list)

    def merge(self, other: "DataSummary") -> "DataSummary":
        merged = DataSummary(**merge(vars(self), vars(other)))
        merged.calendars = sorted(set(merged.calendars))
        return merged

    def count(self, table: dict[str, int], name: str, rows: Array) -> None:
        if found := int(np.count_nonzero(rows)):
            table[name] = table.get(name, 0) + found

    def verify(self) -> None:
        if self.infinite:
            raise DataError(
                f"Values must be finite, but these are infinite or undefined: "
                f"{_by_name(self.infinite)}. Correct or leave out those rows, declare a missing "
                "code in na_values, or use another transform, such as np.log1p for zeros."
            )
        if self.negative_weights:
            raise DataError(
                f"weights must not be negative, but {self.negative_weights:,} rows have a "
                "negative one. Correct them, or set them to zero to leave the rows out."
            )
        if not self.n_rows:
            if not self.n_dropped:
                raise TooFewRowsError("The data must have rows, but there are none.")
            raise TooFewRowsError(
                f"No rows are left: all {self.n_dropped:,} lack a value in "
                f"{_by_name(self.missing)}. Leave out the emptiest variable."
            )


def _by_name(counts: Mapping[str, int]) -> str:
    worst = sorted(counts.items(), key=lambda item: -item[1])[:8]
    return ", ".join(f"{name!r} ({count:,} rows)" for name, count in worst)
