"""Counts whose variance is μ + μ²/θ, with θ estimated by maximum likelihood."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from dask_evalue.arrays import Array
from dask_evalue.block import Block, Rows
from dask_evalue.errors import DataError
from dask_evalue.models.basis import Basis
from dask_evalue.models.kernels import KERNELS, LARGEST_LOG_SHAPE, shape_step
from dask_evalue.models.newton import MAX_PASSES, Smooth
from dask_evalue.models.protocol import Derivatives, Estimate

_KERNEL = KERNELS["negative_binomial"]


@dataclass(frozen=True)
class NegativeBinomial(Smooth):
    log_theta: float = 0.0
    name = "negative_binomial"

    @property
    def link(self) -> dict[str, float | str]:
        return {"name": "Log"}

    @property
    def parameters(self) -> dict[str, float]:
        return {"theta": float(np.exp(self.log_theta))}

    @property
    def caution(self) -> str | None:
        if self.log_theta < LARGEST_LOG_SHAPE:
            return None
        return "The counts are not overdispersed, so θ is at its bound. Use family='poisson'."

    def check_response(self, low: float, high: float, name: str) -> None:
        if low < 0:
            raise DataError(
                f"Counts must be zero or more, but {name!r} runs from {low:g} to {high:g}. Declare "
                "missing codes in na_values, or change the family."
            )

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        series = _KERNEL.series(y, eta, np.ones(1), self.log_theta)
        return Derivatives(*series[:3], np.exp(self.log_theta) * expit(eta - self.log_theta))

    def fit(self, rows: Rows, basis: Basis, near: Estimate | None = None) -> Estimate:
        """θ and the coefficients are orthogonal, so taking turns soon settles both."""
        flat = np.zeros(basis.size)
        flat[: basis.intercept] = (
            np.log(max(rows.total("start", _rates) / basis.weight, 1e-8)) if near is None else 0
        )
        model, start = (
            (near.model, near.one_step(basis)) if near and near.converged else (self, flat)
        )
        assert isinstance(model, NegativeBinomial)
        for _ in range(MAX_PASSES):
            fit = model.minimise(rows, basis, start, flat, unit_scale=True, can_separate=True)
            gradient, curvature = rows.total("dispersion", partial(model._in_theta, fit))
            following = shape_step(model.log_theta, gradient, curvature)
            if abs(following - model.log_theta) < 1e-6 or not fit.converged:
                return fit
            model, start = NegativeBinomial(following), fit.theta
        return replace(fit, converged=False)

    def _in_theta(self, fit: Estimate, block: Block) -> tuple[float, float]:
        eta = fit.view(block).X @ fit.theta + (0 if block.offset is None else block.offset)
        weights = block.weighted(np.ones(len(block)))
        _, slopes, curvature = _KERNEL.in_shape(block.y, eta, weights, self.log_theta)
        return slopes.loss.sum(), curvature

    def misfit(self, estimate: Estimate, full: Estimate) -> float:
        return 2 * estimate.loss / self.dispersion(full)

    def dispersion(self, fit: Estimate) -> float:
        return fit.basis.weight / fit.basis.count

    def log_likelihood(self, rows: Rows, fit: Estimate) -> float:
        return -fit.loss


def _rates(block: Block) -> float:
    return block.weighted(block.y if block.offset is None else block.y / np.exp(block.offset)).sum()
