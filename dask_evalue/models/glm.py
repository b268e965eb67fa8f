"""Generalised linear models, through statsmodels' families and links."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from dask_evalue.arrays import Array
from dask_evalue.block import Block, Rows, by_tile
from dask_evalue.errors import DataError
from dask_evalue.models.basis import Basis
from dask_evalue.models.linear import profiled_misfit
from dask_evalue.models.links import describe_link
from dask_evalue.models.newton import Smooth
from dask_evalue.models.protocol import Derivatives, Estimate, weighted_gram

_COUNTS = ("Binomial", "Poisson", "NegativeBinomial")  # their variance has no free scale
_CANONICAL = {("Binomial", "Logit"), ("Poisson", "Log")}


@dataclass(frozen=True)
class GLM(Smooth):
    family: Any
    proportions: bool = False  # whether some response lies between 0 and 1

    @property
    def kind(self) -> str:
        """The statsmodels family that this is, or derives from."""
        ancestors = type(self.family).__mro__
        return next(c.__name__ for c in ancestors if c.__module__.startswith("statsmodels"))

    @property
    def name(self) -> str:
        details = [f"{type(self.family.link).__name__.lower()} link"] + [
            f"{setting} {getattr(self.family, setting):g}"
            for setting in ("var_power", "alpha")
            if hasattr(self.family, setting)
        ]
        return f"{type(self.family).__name__.lower()} ({', '.join(details)})"

    @property
    def link(self) -> dict[str, float | str] | None:
        return describe_link(self.family.link)

    @property
    def _power(self) -> float:
        """The variance grows as this power of a small mean."""
        known = {"Gaussian": 0, "Gamma": 2, "InverseGaussian": 3}
        return known.get(self.kind, getattr(self.family, "var_power", 1))

    def check_response(self, low: float, high: float, name: str) -> None:
        if self.kind == "Binomial" and (low < 0 or high > 1):
            rule = "between 0 and 1"
            fix = "Give 0/1, booleans, two labels, or proportions with the trials as weights"
        elif self._power >= 2 and low <= 0:
            rule, fix = "positive", "For a response with zeros, use family='tweedie'"
        elif self._power >= 1 and low < 0:
            rule, fix = "zero or more", "Declare missing codes in na_values, or change the family"
        else:
            return
        raise DataError(
            f"A {self.name} response must be {rule}, but {name!r} runs from {low:g} to "
            f"{high:g}. {fix}."
        )

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        link, variance = self.family.link, self.family.variance
        if (type(self.family).__name__, type(link).__name__) == ("Binomial", "Logit"):
            return _logistic(y, eta)
        with np.errstate(over="ignore"):  # a separated logit overflows on its way to 0
            mean = link.inverse(eta)
        loss = self.family.resid_dev(y, mean) ** 2 / 2
        if self._power:
            loss[(mean < 0) | (mean > (1 if self.kind == "Binomial" else np.inf))] = np.inf
        if (self.kind, type(link).__name__) in _CANONICAL:
            information = variance(mean)
            return Derivatives(loss, y - mean, information, information)
        slope, spread = link.inverse_deriv(eta), variance(mean)
        gain = slope / spread
        bend = link.inverse_deriv2(eta) / spread - gain**2 * variance.deriv(mean)
        return Derivatives(loss, (y - mean) * gain, slope * gain - (y - mean) * bend, slope * gain)

    def fit(self, rows: Rows, basis: Basis, near: Estimate | None = None) -> Estimate:
        if near is not None and near.converged:
            start = near.one_step(basis)
            retreat = np.where(np.arange(basis.size) < basis.intercept, start, 0)
        else:
            start, retreat = self._cold_start(rows, basis)
        exponential = type(self.family.link).__name__ not in ("Identity", "Sqrt", "Power")
        can_separate = exponential and 1 <= self._power < 2
        unit_scale = self.kind in _COUNTS
        return self.minimise(
            rows, basis, start, retreat, unit_scale=unit_scale, can_separate=can_separate
        )

    def misfit(self, estimate: Estimate, full: Estimate) -> float:
        if self.kind not in _COUNTS:
            return profiled_misfit(estimate)
        return 2 * estimate.loss / self.dispersion(full)

    def dispersion(self, fit: Estimate) -> float:
        if self.kind not in _COUNTS:
            return fit.dispersion
        mean_weight = fit.basis.weight / fit.basis.count
        # A binary response cannot be overdispersed, and its Pearson statistic is erratic.
        if self.kind == "Binomial" and not self.proportions:
            return mean_weight
        # Weights that were normalised shrink the deviance, and its floor with it.
        return max(fit.dispersion, min(mean_weight, 1))

    def log_likelihood(self, rows: Rows, fit: Estimate) -> float:
        if self.kind == "Binomial" and not self.proportions:  # the saturated model is certain
            return -fit.loss
        return float(rows.total("fit", partial(self._log_likelihood, fit)))

    def _log_likelihood(self, fit: Estimate, block: Block) -> float:
        """A proportion's weight is its number of trials."""
        eta = fit.view(block).X @ fit.theta + (0 if block.offset is None else block.offset)
        y, weights = block.y, block.weighted(np.ones(len(block)))
        with np.errstate(all="ignore"):
            mean = self.family.link.inverse(eta)
            if self.kind == "Binomial":
                hits, misses = weights * y, weights * (1 - y)
                ways = -np.log1p(weights) - special.betaln(hits + 1, misses + 1)
                return np.sum(ways + special.xlogy(hits, mean) + special.xlogy(misses, 1 - mean))
            scale = 1.0 if self.kind in _COUNTS else fit.dispersion
            return self.family.loglike(y, mean, var_weights=weights, scale=scale)

    def _cold_start(self, rows: Rows, basis: Basis) -> tuple[Array, Array]:
        """A regression of the linked response on the columns, and one on the intercept alone."""
        gram, moment = rows.total("start", partial(by_tile, partial(self._linked_sums, basis)))
        flat = np.zeros(basis.size)
        if not (np.isfinite(gram).all() and np.isfinite(moment).all()):
            return flat, flat
        if basis.intercept:
            flat[0] = moment[0] / gram[0, 0]
        scales = np.sqrt(gram.diagonal())
        return np.linalg.lstsq(gram / np.outer(scales, scales), moment / scales)[0] / scales, flat

    def _linked_sums(self, basis: Basis, block: Block) -> tuple[Array, Array]:
        # Only a centre that is the same in every block keeps the steps free of the chunking.
        if self.kind == "Binomial":
            mean = (block.y + 0.5) / 2
        else:
            known = block.offset is None and basis.response_mean > 0
            centre = basis.response_mean if known else 0.1
            mean = (np.maximum(block.y, 0) + centre) / 2
        X = basis.transform(block)
        with np.errstate(all="ignore"):
            eta = self.family.link(mean)
            _, score, _, information = map(block.weighted, self.derivatives(block.y, eta))
            eta = eta if block.offset is None else eta - block.offset
            return weighted_gram(X, information), (information * eta + score) @ X


def _logistic(y: Array, eta: Array) -> Derivatives:
    """With one exponential and one logarithm, where statsmodels takes several times as long."""
    small = np.exp(-abs(eta))
    likelier = 1 / (1 + small)
    loss, rarer = np.maximum(eta, 0) - y * eta - np.log(likelier), small * likelier
    if len(between := np.flatnonzero((y > 0) & (y < 1))):
        loss[between] -= special.entr(y[between]) + special.entr(1 - y[between])
    information = rarer * likelier
    return Derivatives(
        loss, y - ~np.signbit(eta) + np.copysign(rarer, eta), information, information
    )
