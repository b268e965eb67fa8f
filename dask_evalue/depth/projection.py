"""Projection depth: 1 / (1 + the largest robust z-score over random directions)."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special
from scipy.linalg import blas

from dask_evalue.arrays import Array
from dask_evalue.depth.geometry import best_cosine, projector, radial_cut

_TILE = 48  # points at a time, so that the update stays in the processor's cache


@dataclass(frozen=True)
class Projection:
    name = "projection"
    affine_invariant = True

    def prepare(self, points: Array, reference: Array, seed: int) -> "_Projected":
        return _Projected(points, reference, seed)

    @staticmethod
    @cache
    def cut(dimension: int) -> float:
        slope = best_cosine(dimension) / special.ndtri(0.75)
        return radial_cut(lambda radius: 1 / (1 + slope * radius), dimension)


class _Projected:
    def __init__(self, points: Array, reference: Array, seed: int) -> None:
        project = projector(reference, seed)
        cloud = project.T @ reference.T
        median = _sort_for_median(cloud)
        spread = _sort_for_median(np.abs(cloud - median[:, None]))
        self.project = project / spread
        self.scores = points @ self.project - median / spread

    def depths(self) -> Array:
        return 1 / (1 + np.abs(self.scores).max(axis=1))

    def moved(self, amounts: Array, directions: Array) -> Array:
        shifts = (directions @ self.project).T
        outlyingness = np.empty(len(amounts))
        for start in range(0, len(amounts), _TILE):
            rows = slice(start, start + _TILE)
            scores = blas.dgemm(-1.0, shifts, amounts[rows].T, 1.0, self.scores[rows].T)
            outlyingness[rows] = np.abs(scores, out=scores).max(axis=0)
        return 1 / (1 + outlyingness)


def _sort_for_median(rows: Array) -> Array:
    """Each row's median. Sorting in place is vectorised, and beats `np.median`."""
    rows.sort(axis=1)
    size = rows.shape[1]
    return (rows[:, (size - 1) // 2] + rows[:, size // 2]) / 2
