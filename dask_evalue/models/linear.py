"""Weighted least squares. The first pass already holds all that it needs."""

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Rows
from dask_evalue.models.basis import Basis
from dask_evalue.models.protocol import Derivatives, Estimate


class Linear:
    @property
    def name(self) -> str:
        return "gaussian"

    @property
    def link(self) -> dict[str, float | str]:
        return {"name": "Identity"}

    def check_response(self, low: float, high: float, name: str) -> None:
        """Any finite response will do."""

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        residuals = y - eta
        ones = np.ones_like(residuals)
        return Derivatives(residuals**2 / 2, residuals, ones, ones)

    def fit(self, rows: Rows, basis: Basis, near: Estimate | None = None) -> Estimate:
        variance = basis.rss / (basis.count - basis.size)
        return Estimate(
            self, basis, basis.least_squares(), basis.working_root, basis.rss / 2, variance
        )

    def misfit(self, estimate: Estimate, full: Estimate) -> float:
        return profiled_misfit(estimate)

    def dispersion(self, fit: Estimate) -> float:
        return fit.dispersion


def profiled_misfit(estimate: Estimate) -> float:
    """-2 log likelihood when the scale is estimated from the model's own residuals."""
    return estimate.basis.count * float(np.log(max(estimate.loss, np.finfo(float).tiny)))
