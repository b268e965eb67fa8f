"""The Bayesian bootstrap: a Gamma(1, 1) - 1 weight for every unit."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.resampling.protocol import Draws
from dask_evalue.resampling.streams import gamma_weights, unit_keys

_WEIGHTS_AT_ONCE = 2**16
_WEIGHTS_KEPT = 2**18


@dataclass(frozen=True)
class Gamma:
    purpose: str = "weights"
    name = "gamma"
    divisible = True

    def perturb(self, draws: Draws, units: Array, scores: Array) -> Array:
        if len(units) * len(draws.replicates) <= _WEIGHTS_KEPT:
            weights = _kept(tuple(units.tolist()), draws.seed, self.purpose, draws.replicates)
            return (scores.T @ weights).T
        keys = unit_keys(units, draws.seed, self.purpose)
        size = max(64, _WEIGHTS_AT_ONCE // len(draws.replicates))
        total = np.zeros((scores.shape[1], len(draws.replicates)))
        for start in range(0, len(keys), size):
            rows = slice(start, start + size)
            total += scores[rows].T @ gamma_weights(keys[rows], draws.replicates)
        return total.T


@lru_cache(maxsize=4)
def _kept(units: tuple[int, ...], seed: int, purpose: str, replicates: range) -> Array:
    """Station after station asks for the weights of the same few blocks of time."""
    return gamma_weights(unit_keys(np.array(units), seed, purpose), replicates)
