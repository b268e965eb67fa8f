"""E-values and stability. Every cell's cloud is the same standard draws, times its own matrix."""

from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.batch.fits import whitening
from dask_evalue.batch.sweeps import Sweeps

_CACHED_VALUES = 2**17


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
        zero = (sweeps.effects[:, :, None] / taus[:, :, None] / spread * shrink) ** 2
        counted = 1.0 * (inside[:, None] | np.eye(inside.shape[1], dtype=bool))

        found, mean = np.empty((2, *taus.shape)), np.full(count, 1 / count)
        for own in self._slices(len(taus)):
            squares, without = self._replicates(new[own]), self._replicates(axes[own])
            with_term = counted[own] @ np.square(squares, out=squares)
            with_term += 1
            np.subtract(with_term, np.square(without, out=without), out=without)
            without += zero[own]
            found[0, own] = np.reciprocal(without, out=without) @ mean
            found[1, own] = np.reciprocal(with_term, out=with_term) @ mean
        return found[0], found[1]

    def stability(self, sweeps: Sweeps, cut: Array, factors: Array, stepwise: bool) -> Array:
        """As `stability.stability`, by cell and term."""
        axes, shares = sweeps.axes @ self.scales, np.empty(factors.shape)
        covariance = axes @ axes.mT
        variances = covariance.diagonal(axis1=1, axis2=2)
        hurdles = (cut[:, None] * factors * np.sqrt(variances))[:, :, None]
        mix, lengths = sweeps.mixing()
        # By (own, rival), with own out: the rival's squared length, and the gain that passes.
        joint = lengths[:, None] + mix**2 * lengths[:, :, None]
        spread = variances[:, None] + mix * (2 * covariance + mix * variances[:, :, None])
        passing = cut[:, None, None] ** 2 * spread / joint
        weights = np.where(sweeps.inside[:, :, None] & ~sweeps.inside[:, None], joint**-0.5, 0)

        for own in self._slices(len(cut)):
            effects = self._replicates(axes[own])
            effects += sweeps.effects[own, :, None]
            sizes = abs(effects)
            chosen = sizes > hurdles[own]
            if stepwise:
                contest = mix[own], weights[own], lengths[own], passing[own]
                _contest_places(effects, sizes, *contest, chosen)
            shares[own] = np.add.reduce(chosen.view(np.uint8), -1, np.uint32) / chosen.shape[-1]
        return shares


def _contest_places(
    effects: Array,
    sizes: Array,
    mix: Array,
    weights: Array,
    lengths: Array,
    passing: Array,
    chosen: Array,
) -> None:
    """Updates `chosen`. A term that beats every rival's best replicate in its own worst is safe."""
    least, most = sizes.min(axis=-1), sizes.max(axis=-1)
    threat = ((most[:, None] + abs(mix) * most[:, :, None]) * weights).max(axis=-1)
    cells, terms = pairs = np.nonzero(threat > least / np.sqrt(lengths))
    if not len(cells):
        return
    mixing = np.eye(mix.shape[-1]) * weights[pairs][:, :, None]
    mixing[np.arange(len(cells)), :, terms] = mix[pairs] * weights[pairs]
    gains = mixing @ effects[cells]
    best = np.square(gains, out=gains).max(axis=1)
    own = effects[pairs] ** 2 / lengths[pairs][:, None]
    lowest = np.where(weights[pairs] > 0, passing[pairs], np.inf).min(axis=-1, keepdims=True)
    pair, replicate = np.nonzero(best > np.maximum(own, lowest))
    winner = gains[pair, :, replicate].argmax(axis=-1)
    passes = best[pair, replicate] > passing[pairs][pair, winner]
    pair, replicate, winner = pair[passes], replicate[passes], winner[passes]
    chosen[cells[pair], terms[pair], replicate] = False
    chosen[cells[pair], winner, replicate] = True
