"""Each unit's score ψ, and the sums of them from which the sandwich is made."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from dask_evalue.arrays import Array, merge
from dask_evalue.block import Block, GroupSums, adder, by_tile
from dask_evalue.models.protocol import Estimate, weighted_gram


@dataclass(frozen=True)
class ScoreSums:
    n_units: int
    gradient: Array
    pearson: float
    meat: Array  # Σ ψψ'
    spread: Array  # the same, for the scores that are resampled
    noise: Array | None = None  # for each of a scorer's tests, the summed variances of its sandwich

    def merge(self, other: "ScoreSums") -> "ScoreSums":
        return ScoreSums(**merge(vars(self), vars(other)))


@dataclass(frozen=True)
class Scorer:
    """With `leverage`, the part of each unit's error that the fit absorbed is restored.

    A row of leverage h is resampled with the variance e² + hσ², and counts as e² / (1 - h) in the
    standard errors (HC2). A group's residuals are multiplied by (I - H)^(-1/2) (CR2).

    `tests` are orthonormal axes in whitened coordinates. Under even errors, the noise in the
    resampled variance along each follows from the leverages alone (Pustejovsky and Tipton 2018).
    """

    estimate: Estimate
    leverage: bool = False
    tests: tuple[Array, ...] = ()

    def units(self, block: Block) -> tuple[Array, Array]:
        """The units' identities, and their scores. Groups must be whole in the block."""
        if block.groups is not None:
            sums = self.group_sums(block)
            return sums.keys, self.resampled(sums)
        X, _, _, resampled, *_ = replace(self, tests=())._rows(block)
        return block.positions, X * resampled[:, None]

    def group_sums(self, block: Block) -> GroupSums:
        """Each group's score, with its Hessian below it if `resampled` needs that."""
        view = self.estimate.view(block)
        X, (_, score, curvature, _) = view.X, self.estimate.derivatives(view)
        if not self.leverage:
            X *= score[:, None]
            return GroupSums.of(block.units, X[:, None])
        keys, total = adder(block.units)
        left = np.column_stack([score, X * curvature[:, None]])
        members = np.split(total.indices, total.indptr[1:-1])
        return GroupSums(keys, np.array([left[rows].T @ X[rows] for rows in members]))

    def resampled(self, groups: GroupSums) -> Array:
        scores, hessians = groups.values[:, 0], groups.values[:, 1:]
        if not self.leverage:
            return scores
        whiten = self.estimate.inverse_root
        hat, axes = np.linalg.eigh(whiten.T @ hessians @ whiten)
        along = np.einsum("gij,gi->gj", axes, scores @ whiten)
        along /= np.where(hat < 1 - 1e-9, 1 - hat, np.inf) ** 0.5
        return np.einsum("gij,gj->gi", axes, along) @ self.estimate.root

    def sums(self, block: Block) -> ScoreSums | None:
        if block.groups is not None:
            return self.of_groups(self.group_sums(block))
        return by_tile(self._row_sums, block)

    def of_groups(self, groups: GroupSums) -> ScoreSums:
        scores, resampled = groups.values[:, 0], self.resampled(groups)
        meat = scores.T @ scores
        spread = resampled.T @ resampled if self.leverage else meat
        noise = self._group_noise(groups.values[:, 1:]) if self.leverage and self.tests else None
        return ScoreSums(len(scores), scores.sum(axis=0), np.nan, meat, spread, noise)

    def _group_noise(self, hessians: Array) -> Array:
        axes, ends = self._axes
        axes = self.estimate.inverse_root @ axes
        images = hessians @ axes
        parts = [axes[:, a:b].T @ images[:, :, a:b] for a, b in pairwise(ends)]
        return np.array([np.sum(p**2) + np.sum(np.trace(p, 0, 1, 2) ** 2) for p in parts])

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        return np.hstack(self.tests), np.cumsum([0, *(axes.shape[1] for axes in self.tests)])

    def _row_sums(self, block: Block) -> ScoreSums:
        X, score, corrected, resampled, pearson, noise = self._rows(block)
        gradient, spread = score @ X, weighted_gram(X, resampled**2) if self.leverage else None
        X *= corrected[:, None]
        meat = X.T @ X
        return ScoreSums(
            len(block), gradient, pearson, meat, meat if spread is None else spread, noise
        )

    def _rows(self, block: Block) -> tuple[Array, Array, Array, Array, float, Array | None]:
        """The columns; the residuals plain, corrected and resampled; Pearson's sum; the noise."""
        estimate = self.estimate
        view = estimate.view(block)
        _, score, _, information = estimate.derivatives(view)
        pearson = np.sum(score**2 / np.where(information > 0, information, np.inf))
        if not self.leverage:
            return view.X, score, score, score, pearson, None
        whitened = view.X @ estimate.inverse_root
        hat = information * np.einsum("ij,ij->i", whitened, whitened)
        corrected = score / np.sqrt(np.where(hat < 1 - 1e-9, 1 - hat, np.inf))
        # A row alone in its level has no residual to scale up, so the pooled variance fills in.
        size = np.sqrt(score**2 + hat * information * estimate.dispersion)
        noise = None
        if self.tests:
            axes, ends = self._axes
            shares = np.square(whitened @ axes)
            if len(ends) <= axes.shape[1]:
                shares = np.add.reduceat(shares, ends[:-1], axis=1)
            noise = 2 * information**2 * (1 - hat) @ np.square(shares, out=shares)
        return view.X, score, corrected, np.where(corrected < 0, -size, size), pearson, noise
