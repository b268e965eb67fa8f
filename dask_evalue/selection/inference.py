"""Tests of terms and of sets in the full model, where nothing has been selected yet."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from dask_evalue.arrays import Array, invert_upper
from dask_evalue.selection import thresholds
from dask_evalue.selection.max_t import MaxT


class SetTest(NamedTuple):
    pvalue: float = np.nan
    best: int = -1  # the term that does best alone
    coef: float = np.nan  # its coefficient then


@dataclass(frozen=True)
class Inference:
    """In whitened coordinates. Terms are known by the design's numbering."""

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
        return self.contrasts @ self.covariance @ self.contrasts.T

    @cached_property
    def _widths(self) -> Array:
        return np.bincount(self.owners[self.owners >= 0], minlength=len(self.term_freedom))

    @cached_property
    def statistics(self) -> Array:
        """By term, √F, which is |t| for one column."""
        squares, live = np.full(len(self._widths), np.nan), self.owners >= 0
        variances = np.maximum(self.coefficient_covariance.diagonal(), 1e-300)
        squares[self.owners[live]] = ((self.contrasts @ self.response) ** 2 / variances)[live]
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
        span = np.linalg.qr(self.contrasts[own].T)[0]
        axes = self.root[:, own].T @ span
        covariance, effects = (
            axes @ (span.T @ self.covariance @ span) @ axes.T,
            axes @ (self.response @ span),
        )
        t = abs(effects) / np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        best = int(t.round(9).argmax())
        alone = 2 * special.stdtr(self.freedom[own].mean(), -t[best])
        alone *= MaxT(covariance, self.seed).effective_count(alone) * (size + 1) / size
        offsetting = np.nanmin(self.pvalues[list(terms)]) * len(terms) * (size + 1)
        coef = effects[best] / (axes[best] @ axes[best])
        return SetTest(min(alone, offsetting, 1.0), int(self.owners[own][best]), float(coef))

    def max_t_level(self, rate: float, terms: Array, others: int) -> float:
        """The p-value that null `terms`, or so many others, reach with the chance `rate`."""
        narrow = terms[self._widths[terms] == 1]
        own = np.isin(self.owners, narrow)
        max_t = MaxT(self.coefficient_covariance[np.ix_(own, own)], self.seed)
        return max_t.level(rate, others + len(terms) - len(narrow))
