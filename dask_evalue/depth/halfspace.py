"""Halfspace depth: the smallest share of the cloud beyond a point, over random directions."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from dask_evalue.arrays import Array
from dask_evalue.depth.geometry import best_cosine, projector, radial_cut


@dataclass(frozen=True)
class Halfspace:
    name = "halfspace"
    affine_invariant = True

    def prepare(self, points: Array, reference: Array, seed: int) -> "_Ranked":
        return _Ranked(points, reference, seed)

    @staticmethod
    @cache
    def cut(dimension: int) -> float:
        cosine = best_cosine(dimension)
        return radial_cut(lambda radius: special.ndtr(-cosine * radius), dimension)


class _Ranked:
    def __init__(self, points: Array, reference: Array, seed: int) -> None:
        centre = reference.mean(axis=0)
        self.project = projector(reference, seed)
        self.ordered = np.ascontiguousarray(np.sort(self.project.T @ (reference - centre).T).T)
        self.scores = (points - centre) @ self.project

    def depths(self) -> Array:
        return self._depths(self.scores)

    def moved(self, amounts: Array, directions: Array) -> Array:
        return self._depths(self.scores - np.dot(amounts, directions @ self.project))

    def _depths(self, scores: Array) -> Array:
        # The most extreme direction gives a bound that few others can beat: rank only those.
        extreme = np.abs(scores).argmax(axis=1)
        counts = self._tail_counts(scores[np.arange(len(scores)), extreme], extreme)
        rivals = (scores < self.ordered[counts - 1]) | (scores > self.ordered[-counts])
        point, direction = np.nonzero(rivals & (counts > 0)[:, None])
        np.minimum.at(counts, point, self._tail_counts(scores[point, direction], direction))
        return counts / len(self.ordered)

    def _tail_counts(self, values: Array, directions: Array) -> Array:
        """A binary search of each value in its own direction, all at once."""
        size = len(self.ordered)
        below = np.zeros(len(values), dtype=np.intp)
        for power in reversed(range(size.bit_length())):
            trial = np.minimum(below + (1 << power), size)
            below = np.where(self.ordered[trial - 1, directions] <= values, trial, below)
        return np.minimum(below, size - below)
