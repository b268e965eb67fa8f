"""Tests of terms and of sets in the full model, where nothing has been selected yet."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dask_evalue.arrays import Array, along, invert_upper, variances
from dask_evalue.selection import thresholds
from dask_evalue.selection.max_t import MaxT


class SetTest(NamedTuple):
    pvalue: Any = np.nan
    best: Any = -1  # the term that does best alone
    coef: Any = np.nan  # its coefficient then


@dataclass(frozen=True)
class Inference:
    """In whitened coordinates. Terms are known by the design's numbering. If each has one column,
    there may be leading axes of a batch.
    """

    root: Array  # a column for each coefficient; root'root is the Hessian
    response: Array
    covariance: Array
    owners: Array  # the term of each coefficient, and -1 for the intercept
    freedom: Array  # by coefficient
    term_freedom: Array
    inflation: Array  # of each term's F, by the noise in the covariance
    seed: int

    @cached_property
    def contrasts(self) -> Array:
        """A row for each coefficient."""
        return invert_upper(self.root)

    @cached_property
    def coefficient_covariance(self) -> Array:
        return self.contrasts @ self.covariance @ self.contrasts.mT

    @cached_property
    def _widths(self) -> Array:
        return np.bincount(self.owners[self.owners >= 0], minlength=self.term_freedom.shape[-1])

    @cached_property
    def statistics(self) -> Array:
        """By term, √F, which is |t| for one column."""
        squares, live = np.full(self.term_freedom.shape, np.nan), self.owners >= 0
        spread = np.maximum(variances(self.covariance, self.contrasts.mT), 1e-300)
        alone = along(self.contrasts, self.response) ** 2 / spread
        squares[..., self.owners[live]] = alone[..., live]
        for term in np.flatnonzero(self._widths > 1).tolist():
            axes = np.linalg.qr(self.contrasts[self.owners == term].T)[0]
            effects = self.response @ axes
            wald = effects @ np.linalg.lstsq(axes.T @ self.covariance @ axes, effects)[0]
            squares[term] = max(wald, 0) / self._widths[term]
        return np.sqrt(squares / self.inflation)

    @cached_property
    def pvalues(self) -> Array:
        return special.fdtrc(self._widths, self.term_freedom, self.statistics**2)

    def cuts(self, level: float) -> Array:
        """The statistic at which each term's p-value would be `level`."""
        return thresholds.at_level(level, self.term_freedom, np.maximum(self._widths, 1))

    def test_set(self, terms: Sequence[int]) -> SetTest:
        """By the largest |t| of the members, each taken alone beside the other terms.

        That misses members whose effects offset each other, so their own tests in the full model
        share the level, together counting as one more member.
        """
        own = np.isin(self.owners, terms)
        if not (size := int(own.sum())):
            return SetTest()
        span = np.linalg.qr(self.contrasts[..., own, :].mT)[0]
        axes = self.root[..., own].mT @ span @ span.mT
        effects = along(axes, self.response)
        t = abs(effects) / np.sqrt(np.maximum(variances(self.covariance, axes.mT), 1e-300))
        best = t.round(9).argmax(axis=-1)
        alone = 2 * special.stdtr(self.freedom[..., own].mean(axis=-1), -t.max(axis=-1))
        max_t = MaxT(axes @ self.covariance @ axes.mT, self.seed)
        alone *= max_t.effective_count(alone) * (size + 1) / size
        offsetting = np.nanmin(self.pvalues[..., terms], axis=-1) * len(terms) * (size + 1)
        coef = np.take_along_axis(effects / np.vecdot(axes, axes), best[..., None], -1)[..., 0]
        return SetTest(np.minimum(np.minimum(alone, offsetting), 1), self.owners[own][best], coef)

    def max_t_level(self, rate: float, terms: Array, others: int) -> float:
        """The p-value that null `terms`, or so many others, reach with the chance `rate`."""
        narrow = terms[self._widths[terms] == 1]
        own = np.isin(self.owners, narrow)
        max_t = MaxT(self.coefficient_covariance[np.ix_(own, own)], self.seed)
        return max_t.level(rate, others + len(terms) - len(narrow))
