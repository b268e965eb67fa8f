"""Marginal depth: the mean over coordinates of the univariate halfspace depth."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dask_evalue.arrays import Array


@dataclass(frozen=True)
class Marginal:
    name = "marginal"
    affine_invariant = False

    def prepare(self, points: Array, reference: Array, seed: int) -> "_Margins":
        return _Margins(points, reference)

    def cut(self, dimension: int) -> float:
        # A coordinate's mean depth is 1/4, which is the depth of its quartile.
        return float(special.ndtri(0.75))


class _Margins:
    def __init__(self, points: Array, reference: Array) -> None:
        self.points = points.T
        self.ordered = np.sort(np.ascontiguousarray(reference.T))
        self.counts = [self._tail_counts(j, values) for j, values in enumerate(self.points)]
        self.total = np.sum(self.counts, axis=0)

    def depths(self) -> Array:
        return self.total / self.ordered.size

    def moved(self, amounts: Array, directions: Array) -> Array:
        total = self.total.copy()
        for j in np.flatnonzero(directions.any(axis=0)).tolist():
            values = self.points[j] - amounts @ directions[:, j]
            total += self._tail_counts(j, values) - self.counts[j]
        return total / self.ordered.size

    def _tail_counts(self, coordinate: int, values: Array) -> Array:
        below = np.searchsorted(self.ordered[coordinate], values, side="right")
        return np.minimum(below, self.ordered.shape[1] - below)
