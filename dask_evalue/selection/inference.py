"""Tests of terms and of sets in the full model, where nothing has been selected yet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from dask_evalue.arrays import Array, invert_upper
from dask_evalue.selection.max_t import MaxT


@dataclass(frozen=True)
class Inference:
    """In whitened coordinates. Terms are known by the design's numbering."""

    root: Array  # a column for each coefficient; root'root is the Hessian
    response: Array
    covariance: Array
    owners: Array  # the term of each coefficient, and -1 for the intercept
    n_terms: int
    freedom: Array  # by coefficient
    joint_freedom: Mapping[int, float]  # of a wide term's covariance, if that is a sandwich
    seed: int

    @cached_property
    def contrasts(self) -> Array:
        """A row for each coefficient."""
        return invert_upper(self.root)

    @cached_property
    def coefficient_covariance(self) -> Array:
        return self.contrasts @ self.covariance @ self.contrasts.T

    @cached_property
    def _tests(self) -> Array:
        """By term: √F, which is |t| for one column, and F's two degrees of freedom."""
        tests, live = np.full((3, self.n_terms), np.nan), self.owners >= 0
        variances = np.maximum(self.coefficient_covariance.diagonal(), 1e-300)
        t = abs(self.contrasts @ self.response) / np.sqrt(variances)
        tests[:, self.owners[live]] = t[live], np.ones(live.sum()), self.freedom[live]
        for term in np.flatnonzero(np.bincount(self.owners[live]) > 1).tolist():
            own = self.owners == term
            axes, width = np.linalg.qr(self.contrasts[own].T)[0], int(own.sum())
            effects = self.response @ axes
            wald = effects @ np.linalg.lstsq(axes.T @ self.covariance @ axes, effects)[0]
            joint = self.joint_freedom.get(term)
            freedom = self.freedom[own].min() if joint is None else max(joint - width + 1, 0.5)
            hotelling = freedom / (freedom + width - 1) if joint else 1
            tests[:, term] = np.sqrt(max(wald, 0) / width * hotelling), width, freedom
        return tests

    @property
    def statistics(self) -> Array:
        return self._tests[0]

    @cached_property
    def pvalues(self) -> Array:
        return special.fdtrc(self._tests[1], self._tests[2], self.statistics**2)

    def cuts(self, level: float) -> Array:
        """The statistic at which each term's p-value would be `level`."""
        _, width, freedom = self._tests
        return np.sqrt(
            freedom / width * (1 / special.betaincinv(freedom / 2, width / 2, level) - 1)
        )

    def set_pvalue(self, terms: Sequence[int]) -> float:
        """By the largest |t| of the members, each taken alone beside the other terms. Their own t
        in the full model counts too, as only that sees members whose effects offset each other.
        """
        own = np.isin(self.owners, terms)
        if not own.any():
            return np.nan
        span = np.linalg.qr(self.contrasts[own].T)[0]
        axes = np.vstack([self.root[:, own].T @ span, self.contrasts[own] @ span])
        covariance = axes @ (span.T @ self.covariance @ span) @ axes.T
        t = abs(axes @ (self.response @ span)) / np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        smallest = 2 * special.stdtr(self.freedom[own].min(), -t.max())
        return min(smallest * MaxT(covariance, self.seed).effective_count(smallest), 1.0)

    def max_t_level(self, rate: float, terms: Array, others: int) -> float:
        """The p-value that null `terms`, or so many others, reach with the chance `rate`."""
        narrow = terms[self._tests[1][terms] == 1]
        own = np.isin(self.owners, narrow)
        max_t = MaxT(self.coefficient_covariance[np.ix_(own, own)], self.seed)
        return max_t.level(rate, others + len(terms) - len(narrow))
