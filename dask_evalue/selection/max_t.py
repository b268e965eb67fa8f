"""The chance that the largest of several correlated statistics passes a cut."""

from functools import cached_property

import numpy as np
from scipy import special

from dask_evalue.arrays import Array, square_root
from dask_evalue.resampling.normal import standard_draws

_DRAWS = 1000


class MaxT:
    """A cloud cannot resolve far tails, so each draw is conditioned on one statistic's passing, and
    weighted by how many then do (Owen, Maximov and Chertkov 2019).
    """

    def __init__(self, covariance: Array, seed: int) -> None:
        """Any leading axes are a batch."""
        spread = np.sqrt(np.maximum(covariance.diagonal(axis1=-2, axis2=-1), 1e-300))
        self.correlation, self.seed = covariance / spread[..., None] / spread[..., None, :], seed
        self.size = covariance.shape[-1]

    @cached_property
    def _draws(self) -> Array:
        """By statistic and draw."""
        draws = standard_draws(self.size * -(-_DRAWS // self.size), self.size, (self.seed, 2))
        return square_root(self.correlation) @ draws.T

    def effective_count(self, pvalue: float | Array) -> Array:
        """The chance that any statistic has so small a p-value, over the chance that one has."""
        if self.size < 2:
            return np.full(np.shape(pvalue), self.size)
        tail = np.maximum(pvalue, 1e-290)[..., None] / 2
        draws = np.arange(self._draws.shape[-1])
        shifts = -special.ndtri((draws + 0.5) / len(draws) * tail)
        shifts -= self._draws[..., draws % self.size, draws]
        moved = np.tile(self.correlation, len(draws) // self.size)
        moved *= shifts[..., None, :]
        moved += self._draws
        counts = np.sum(np.abs(moved, out=moved) >= -special.ndtri(tail)[..., None], axis=-2)
        return self.size * np.mean(1 / np.maximum(counts, 1), axis=-1)

    def level(self, rate: float, others: int = 0) -> float:
        """The p-value that these, or `others` by Bonferroni, reach with the chance `rate`."""
        level = rate / (self.size + others)
        for _ in range(3):
            level = rate / (float(self.effective_count(level)) + others)
        return level
