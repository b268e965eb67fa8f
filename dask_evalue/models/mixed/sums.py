"""The cross-products of [Z X y], added up by level."""

from dataclasses import dataclass, replace
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np

from dask_evalue.arrays import Array, merge
from dask_evalue.block import Block, GroupSums, adder
from dask_evalue.models.basis import Basis


@dataclass(frozen=True)
class PairSums:
    """Z'Z between two factors, for the pairs of levels that occur together."""

    first: Array
    second: Array
    values: Array

    @classmethod
    def of(cls, first: Array, second: Array, values: Array) -> "PairSums":
        (left, row), (right, column) = (np.unique(k, return_inverse=True) for k in (first, second))
        sums = GroupSums.of(row * len(right) + column, values)
        return cls(left[sums.keys // len(right)], right[sums.keys % len(right)], sums.values)

    def merge(self, other: "PairSums") -> "PairSums":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return PairSums.of(*map(np.concatenate, pairs))


@dataclass(frozen=True)
class CrossProducts:
    """The response here is the least-squares residual, which keeps the criterion's digits."""

    levels: tuple[GroupSums, ...]  # for each factor, Z'[Z X y] by level
    pairs: dict[tuple[int, int], PairSums]
    log_weights: float

    @classmethod
    def of(cls, basis: Basis, block: Block) -> "CrossProducts":
        X = basis.transform(block)
        return cls.with_columns(
            block, np.column_stack([X, block.target - X @ basis.least_squares()])
        )

    @classmethod
    def with_columns(cls, block: Block, fixed: Array) -> "CrossProducts":
        fixed, levels = np.ascontiguousarray(fixed), []
        for keys, Z in block.random:
            unique, add = adder(keys)
            width = Z.shape[1]
            sums = np.empty((len(unique), width, width + fixed.shape[1]))
            for index, column in enumerate(block.weighted(Z).T):
                weighted = add.copy()
                weighted.data = column[add.indices]
                sums[:, index, :width], sums[:, index, width:] = weighted @ Z, weighted @ fixed
            levels.append(GroupSums(unique, sums))
        pairs = {
            (i, j): PairSums.of(a.keys, b.keys, block.weighted(a.Z)[:, :, None] * b.Z[:, None, :])
            for (i, a), (j, b) in combinations(enumerate(block.random), 2)
        }
        log_weights = 0.0 if block.weights is None else np.log(block.weights).sum()
        return cls(tuple(levels), pairs, log_weights)

    @staticmethod
    def moving(block: Block, weights: Array) -> dict[tuple[int, int], Any]:
        """Z'WZ for each column of `weights`, which is the last axis."""
        found: dict[tuple[int, int], Any] = {}
        for (i, a), (j, b) in combinations_with_replacement(enumerate(block.random), 2):
            values = (a.Z[:, :, None] * b.Z[:, None])[..., None] * weights[:, None, None]
            found[i, j] = (
                GroupSums.of(a.keys, values) if i == j else PairSums.of(a.keys, b.keys, values)
            )
        return found

    def moved(self, changes: dict[tuple[int, int], Array]) -> "CrossProducts":
        """With `changes` added to Z'WZ, and one column of zeros beside Z."""
        levels = []
        for i, level in enumerate(self.levels):
            own = level.values[:, :, : level.values.shape[1]] + changes[i, i]
            levels.append(GroupSums(level.keys, np.dstack([own, 0 * own[:, :, :1]])))
        pairs = {k: replace(p, values=p.values + changes[k]) for k, p in self.pairs.items()}
        return CrossProducts(tuple(levels), pairs, 0.0)

    def merge(self, other: "CrossProducts") -> "CrossProducts":
        return CrossProducts(*merge(tuple(vars(self).values()), tuple(vars(other).values())))

    def between(self, i: int, j: int) -> tuple[Array, Array, Array]:
        """Level numbers in factors i and j, and the block of Z'Z at each such pair."""
        if i > j:
            columns, rows, values = self.between(j, i)
            return rows, columns, values.transpose(0, 2, 1)
        if i == j:
            values = self.levels[i].values
            return np.arange(len(values)), np.arange(len(values)), values[:, :, : values.shape[1]]
        pair = self.pairs[i, j]
        rows = np.searchsorted(self.levels[i].keys, pair.first)
        return rows, np.searchsorted(self.levels[j].keys, pair.second), pair.values

    def contains(self, outer: int, inner: int) -> bool:
        """Whether each level of `inner` lies within one level of `outer`."""
        return len(self.between(outer, inner)[0]) == len(self.levels[inner].keys)
