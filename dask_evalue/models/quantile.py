"""Quantile regression, on a smoothed check loss whose Hessian exists."""

from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real

import numpy as np
from scipy.special import expit

from dask_evalue.arrays import Array
from dask_evalue.block import Block, Rows
from dask_evalue.errors import DataError
from dask_evalue.formula.distribution import Distribution
from dask_evalue.models.basis import Basis
from dask_evalue.models.newton import Smooth
from dask_evalue.models.protocol import Derivatives, Estimate

_LOGISTIC_SPREAD = np.pi / np.sqrt(3)
_NORMAL_QUARTILES = 1.349


@dataclass(frozen=True)
class Quantile(Smooth):
    """A family for one quantile of the response, such as its upper tail.

    Parameters
    ----------
    q : float
        The share of the response that lies below the fit.

    Examples
    --------
    >>> de.select("rain ~ .", data, family=de.Quantile(0.9)).selected
    ['enso']
    """

    q: float
    bandwidth: float = field(default=1.0, kw_only=True, repr=False)  # of the logistic kernel
    density: float = field(default=1.0, kw_only=True, repr=False)  # of residuals at zero

    def __post_init__(self) -> None:
        if isinstance(self.q, bool) or not isinstance(self.q, Real) or not 0 < self.q < 1:
            raise ValueError(f"q must lie between 0 and 1, such as 0.9, but it is {self.q!r}.")

    @property
    def name(self) -> str:
        return f"quantile ({self.q:g})"

    @property
    def link(self) -> dict[str, float | str]:
        return {"name": "Identity"}

    @property
    def parameters(self) -> dict[str, float]:
        return {"bandwidth": float(self.bandwidth * _LOGISTIC_SPREAD)}

    def check_response(self, low: float, high: float, name: str) -> None:
        """Any finite response will do."""

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        z = (eta - y) / self.bandwidth
        below = expit(z)
        loss = self.bandwidth * (np.maximum(z, 0) + np.log1p(np.exp(-abs(z))) - self.q * z)
        curvature = below * (1 - below) / self.bandwidth
        return Derivatives(loss, self.q - below, curvature, np.full(len(y), self.density))

    def fit(self, rows: Rows, basis: Basis, near: Estimate | None = None) -> Estimate:
        """The kernel's standard deviation is ((p + log n) / n)^⅖ of the residuals' (He, Pan, Tan
        and Zhou 2023). Outliers may mislead least squares, so their spread is taken until it holds.
        """
        if near is not None:
            assert isinstance(near.model, Quantile)
            return near.model.minimise(rows, basis, near.one_step(basis), basis.least_squares())
        share = ((basis.size + np.log(basis.count)) / basis.count) ** 0.4 / _LOGISTIC_SPREAD
        theta, fit, last = basis.least_squares(), None, np.inf
        while True:
            residuals = rows.total("residuals", partial(_residuals, basis, theta)).sample()
            low, high, own = np.quantile(residuals, [0.25, 0.75, self.q])
            spread = (high - low) / _NORMAL_QUARTILES or np.mean(abs(residuals - own))
            if fit is not None and not 1e-6 * np.std(residuals) < spread < last / 2:
                return _with_density(fit)
            if not spread > 1e-9 * np.sqrt(
                (basis.rss + basis.effects @ basis.effects) / basis.weight
            ):
                raise DataError(
                    "A quantile needs residuals, but the terms fit the response perfectly."
                )
            theta[: basis.intercept] += own * (fit is None)
            model = replace(self, bandwidth=share * spread, density=0.4 / spread)
            fit, last = model.minimise(rows, basis, theta, theta), spread
            theta = fit.theta.copy()

    def misfit(self, estimate: Estimate, full: Estimate) -> float:
        return 2 * estimate.loss / full.dispersion

    def dispersion(self, fit: Estimate) -> float:
        return fit.dispersion


def _with_density(fit: Estimate) -> Estimate:
    """With the residuals' density at zero, which the Hessian shows, in place of its first guess."""
    assert isinstance(fit.model, Quantile)
    density = float(np.mean((fit.root.diagonal() / fit.basis.working_root.diagonal()) ** 2))
    dispersion = fit.dispersion * fit.model.density / density
    return replace(fit, model=replace(fit.model, density=density), dispersion=dispersion)


def _residuals(basis: Basis, theta: Array, block: Block) -> Distribution | None:
    return Distribution.of(block.target - basis.transform(block) @ theta)
