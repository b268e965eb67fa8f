"""The distribution of a column, in bounded memory and whatever its chunks."""

from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array

_DISTINCT = 2**18
_EXACT_ROWS = 2**21


@dataclass(frozen=True)
class Distribution:
    """A column's values and their counts, on a binary grid if there are too many to list."""

    values: Array
    counts: Array
    grid: float  # zero while the values are exact
    high: float
    low: float
    mean: float
    squares: float  # about the mean

    @classmethod
    def of(cls, column: Array) -> "Distribution | None":
        column = column[np.isfinite(column)]
        if not len(column):
            return None
        values, counts = np.unique(column, return_counts=True)
        spread = column.var() * len(column)
        return cls(*_coarsen(values, counts, 0.0), values[-1], values[0], column.mean(), spread)

    def merge(self, other: "Distribution") -> "Distribution":
        mine, theirs = self.counts.sum(), other.counts.sum()
        gap, share = other.mean - self.mean, theirs / (mine + theirs)
        values, counts = np.append(self.values, other.values), np.append(self.counts, other.counts)
        return Distribution(
            *_coarsen(values, counts, max(self.grid, other.grid)),
            high=max(self.high, other.high),
            low=min(self.low, other.low),
            mean=self.mean + gap * share,
            squares=self.squares + other.squares + gap**2 * mine * share,
        )

    def sample(self) -> Array:
        """All the values if there are few enough, else evenly spaced quantiles."""
        if self.counts.sum() <= _EXACT_ROWS:
            values = np.repeat(self.values, self.counts)
        else:
            ranks = np.linspace(1, self.counts.sum(), _DISTINCT)
            values = self.values[np.searchsorted(np.cumsum(self.counts), ranks)]
        return np.concatenate([[self.low], np.maximum(values[1:-1], self.low), [self.high]])


def _coarsen(values: Array, counts: Array, grid: float) -> tuple[Array, Array, float]:
    """The finest grid that is few enough. It is the same however the rows were split."""
    order = np.argsort(values, kind="stable")
    values, counts = values[order], counts[order]
    while True:
        snapped = np.floor(values / grid) * grid if grid else values
        starts = np.flatnonzero(np.append(True, snapped[1:] != snapped[:-1]))
        values, counts = snapped[starts], np.add.reduceat(counts, starts)
        if len(values) <= _DISTINCT:
            return values, counts, grid
        # Any grid finer than this gap would still leave too many values apart.
        gap = np.partition(np.diff(values), -_DISTINCT)[-_DISTINCT]
        grid = max(2 * grid, 2.0 ** np.floor(np.log2(gap)))
