"""E-values and stability. Every cell's cloud is the same standard draws, times its own matrix."""

from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.batch.cloud_loops import chosen_shares, mean_depths
from dask_evalue.batch.fits import whitening
from dask_evalue.batch.sweeps import Sweeps

_CACHED_VALUES = 2**15


@dataclass(frozen=True)
class Clouds:
    draws: Array  # the evaluated ones, by coordinate and replicate
    scales: Array  # by cell, what turns them into the free terms' whitened deviations

    def take(self, cells: Array) -> "Clouds":
        return Clouds(self.draws, self.scales[cells])

    def _slices(self, count: int) -> list[slice]:
        size = max(_CACHED_VALUES // self.draws.size, 1)
        return [slice(start, start + size) for start in range(0, count, size)]

    def _replicates(self, axes: Array) -> Array:
        return (axes.reshape(-1, len(self.draws)) @ self.draws).reshape(*axes.shape[:-1], -1)

    def evalues(self, sweeps: Sweeps, taus: Array) -> tuple[Array, Array]:
        """As `neighbours.depths`: by cell and term, the e-value without it, and with it."""
        count, inside = self.draws.shape[1], sweeps.inside
        axes = sweeps.axes @ self.scales
        spread = np.linalg.norm(axes, axis=-1, keepdims=True)
        axes /= spread
        model = whitening(axes @ axes.mT, inside).mT @ axes
        new = np.where(inside[:, :, None], model, axes - axes @ model.mT @ model)
        shrink = np.sqrt(1 - 1 / count)  # the reference cloud's covariance divides by count - 1
        new *= shrink / np.linalg.norm(new, axis=-1, keepdims=True)
        axes *= shrink
        zero = (sweeps.effects / taus / spread[:, :, 0] * shrink) ** 2

        found = np.empty((*taus.shape, 2))
        for own in self._slices(len(taus)):
            replicates = self._replicates(new[own]), self._replicates(axes[own])
            mean_depths(*replicates, zero[own], inside[own], found[own])
        return found[..., 0], found[..., 1]

    def stability(self, sweeps: Sweeps, cut: Array, factors: Array, stepwise: bool) -> Array:
        """As `stability.stability`, by cell and term."""
        axes, shares = sweeps.axes @ self.scales, np.empty(factors.shape)
        covariance = axes @ axes.mT
        variances = covariance.diagonal(axis1=1, axis2=2)
        hurdles = cut[:, None] * factors * np.sqrt(variances)
        mix, lengths = sweeps.mixing()
        # By (own, rival), with own out: the rival's squared length, and the gain that passes.
        joint = lengths[:, None] + mix**2 * lengths[:, :, None]
        spread = variances[:, None] + mix * (2 * covariance + mix * variances[:, :, None])
        passing = cut[:, None, None] ** 2 * spread / joint
        contested = sweeps.inside[:, :, None] & ~sweeps.inside[:, None] & stepwise
        joint[:, *np.diag_indices(len(mix.T))] = lengths

        hurdles, contested, mix, joint, passing = map(
            np.ascontiguousarray, (hurdles, contested, mix, joint, passing)
        )
        for own in self._slices(len(cut)):
            effects = self._replicates(axes[own])
            effects += sweeps.effects[own, :, None]
            chosen_shares(
                effects,
                hurdles[own],
                contested[own],
                mix[own],
                joint[own],
                passing[own],
                shares[own],
            )
        return shares
