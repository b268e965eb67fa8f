"""Mahalanobis depth: 1 / (1 + squared distance from the cloud's mean)."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.depth.geometry import radial_cut, whitening


@dataclass(frozen=True)
class Mahalanobis:
    name = "mahalanobis"
    affine_invariant = True

    def prepare(self, points: Array, reference: Array, seed: int) -> "_Whitened":
        return _Whitened(points, reference)

    @staticmethod
    @cache
    def cut(dimension: int) -> float:
        return radial_cut(lambda radius: 1 / (1 + radius**2), dimension)


class _Whitened:
    def __init__(self, points: Array, reference: Array) -> None:
        centre, self.whiten = whitening(reference)
        self.points = (points - centre) @ self.whiten
        self.distances = np.einsum("ij,ij->i", self.points, self.points)

    def depths(self) -> Array:
        return 1 / (1 + self.distances)

    def moved(self, amounts: Array, directions: Array) -> Array:
        directions = directions @ self.whiten
        change = np.dot(amounts, directions @ directions.T) - 2 * (self.points @ directions.T)
        return 1 / (1 + self.distances + np.einsum("ij,ij->i", amounts, change))
