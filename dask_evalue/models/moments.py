"""Centred cross-products of [X y], and the tall-skinny QR that replaces them when they fail."""

from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block


@dataclass(frozen=True)
class Moments:
    """The last column is the response, less any offset.

    The mean is kept in two parts, `origin + shift`, so that merging loses nothing when it is
    many orders larger than the spread.
    """

    count: int
    weight: float
    origin: Array
    shift: Array
    gram: Array

    @property
    def mean(self) -> Array:
        return self.origin + self.shift

    @classmethod
    def of(cls, block: Block) -> "Moments":
        origin, spread = _rough_moments(block)
        sums = np.zeros((len(origin) + 1,) * 2)
        # Columns whose means are within their spread lose a bit at most, and need not be copied.
        plain = (
            block.weights is None and block.X.dtype == float and (abs(origin) <= spread)[:-1].all()
        )
        origin[:-1] *= not plain
        for tile in block.tiles():
            if plain:
                rest = np.array([tile.target - origin[-1], np.ones(len(tile))])
                sums[:-2, :-2] += tile.X.T @ tile.X
                sums[-2:] += np.hstack([rest @ tile.X, rest @ rest.T])
            else:
                sums += (columns := _shifted(tile, origin)).T @ columns
        sums[:-2, -2:] = sums[-2:, :-2].T
        weight, shift = sums[-1, -1], sums[-1, :-1] / sums[-1, -1]
        gram = sums[:-1, :-1] - weight * np.outer(shift, shift)
        return cls(len(block), weight, origin, shift, gram)

    def merge(self, other: "Moments") -> "Moments":
        weight = self.weight + other.weight
        gap = (other.origin - self.origin) + (other.shift - self.shift)
        gram = self.gram + other.gram + np.outer(gap, gap) * (self.weight * other.weight / weight)
        shift = self.shift + gap * (other.weight / weight)
        return Moments(self.count + other.count, weight, self.origin, shift, gram)


@dataclass(frozen=True)
class Triangle:
    """The R of [X y] about a given origin, and what its values say of how they were stored."""

    root: Array
    double: Array  # some value does not fit in a float32
    fractional: Array  # some value is more than a short binary fraction

    @classmethod
    def of(cls, origin: Array, block: Block) -> "Triangle":
        with np.errstate(over="ignore"):
            double = (block.X.astype(np.float32) != block.X).any(axis=0)
        fractional = (block.X * 256.0 % 1 != 0).any(axis=0)
        return cls(_r_factor(_shifted(block, origin)[:, :-1]), double, fractional)

    def merge(self, other: "Triangle") -> "Triangle":
        root = _r_factor(np.vstack([self.root, other.root]))
        return Triangle(root, self.double | other.double, self.fractional | other.fractional)


def _r_factor(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _rough_moments(block: Block) -> tuple[Array, Array]:
    """Of [X y]: the mean, and the median distance from it."""
    sample = block.take(slice(None, None, max(1, len(block) // 64)))
    values = np.column_stack([sample.X, sample.target])
    mean = np.average(values, axis=0, weights=sample.weights)
    return mean, np.sort(abs(values - mean), axis=0)[len(values) // 2]


def _shifted(block: Block, origin: Array) -> Array:
    """[X y] less the origin, then a column of ones, all scaled by the weights' square root."""
    columns = np.empty((len(block), len(origin) + 1), order=block.layout)
    np.subtract(block.X, origin[:-1], out=columns[:, :-2])
    columns[:, -2] = block.target - origin[-1]
    columns[:, -1] = 1
    if block.weights is not None:
        columns *= np.sqrt(block.weights)[:, None]
    return columns
