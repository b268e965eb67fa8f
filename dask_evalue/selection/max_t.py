"""The chance that the largest of several correlated statistics passes a cut."""

from functools import cached_property

import numpy as np
from scipy import special

from dask_evalue.arrays import Array
from dask_evalue.resampling.normal import draw_normal

_DRAWS = 1000


class MaxT:
    """A cloud cannot resolve far tails, so each draw is conditioned on one statistic's passing, and
    weighted by how many then do (Owen, Maximov and Chertkov 2019).
    """

    def __init__(self, covariance: Array, seed: int) -> None:
        spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        self.correlation, self.seed = covariance / np.outer(spread, spread), seed

    @cached_property
    def _draws(self) -> Array:
        size = len(self.correlation)
        return draw_normal(self.correlation, size * -(-_DRAWS // size), (self.seed, 2))

    def effective_count(self, pvalue: float) -> float:
        """The chance that any statistic has so small a p-value, over the chance that one has."""
        size = len(self.correlation)
        if size < 2 or pvalue < 1e-290:
            return size
        rows = np.arange(len(self._draws))
        passing = -special.ndtri((rows + 0.5) / len(rows) * pvalue / 2)
        shifts = passing - self._draws[rows, rows % size]
        draws = self._draws + self.correlation[rows % size] * shifts[:, None]
        counts = np.count_nonzero(abs(draws) >= -special.ndtri(pvalue / 2), axis=1)
        return float(size * np.mean(1 / np.maximum(counts, 1)))

    def level(self, rate: float, others: int = 0) -> float:
        """The p-value that these, or `others` by Bonferroni, reach with the chance `rate`."""
        level = rate / (len(self.correlation) + others)
        for _ in range(3):
            level = rate / (self.effective_count(level) + others)
        return level
