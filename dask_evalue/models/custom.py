"""A user's own model, from a loss and its first two derivatives."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block, Rows
from dask_evalue.models.basis import Basis
from dask_evalue.models.newton import Smooth
from dask_evalue.models.protocol import Derivatives, Estimate


@runtime_checkable
class Loss(Protocol):
    """A model for `family=`. Each method gives one number a row, elementwise in y and η.

    η is the linear predictor, offset included, and is what `predict` returns.

    Examples
    --------
    >>> class Squares:
    ...     def loss(self, y, eta): return (y - eta) ** 2 / 2
    ...     def gradient(self, y, eta): return eta - y
    ...     def hessian(self, y, eta): return np.ones_like(eta)
    >>> de.select("rain ~ .", data, family=Squares()).selected
    ['enso']
    """

    def loss(self, y: Array, eta: Array) -> Array:
        """What the fit minimises the weighted sum of."""

    def gradient(self, y: Array, eta: Array) -> Array:
        """The first derivative of the loss in η. A row's score is this times its predictors."""

    def hessian(self, y: Array, eta: Array) -> Array:
        """The second derivative of the loss in η."""


@dataclass(frozen=True)
class Custom(Smooth):
    user: Loss

    @property
    def name(self) -> str:
        return f"custom ({type(self.user).__name__})"

    @property
    def link(self) -> dict[str, float | str]:
        return {"name": "Identity"}

    def check_response(self, low: float, high: float, name: str) -> None:
        """The loss itself decides, by being finite."""

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        loss, gradient, hessian = (self._call(m, y, eta) for m in ("loss", "gradient", "hessian"))
        return Derivatives(loss, -gradient, hessian, abs(hessian))

    def _call(self, method: str, y: Array, eta: Array) -> Array:
        values = np.asarray(getattr(self.user, method)(y, eta), dtype=float)
        if values.shape != eta.shape:
            raise ValueError(
                f"{type(self.user).__name__}.{method}(y, eta) must give one number a row, shape "
                f"{eta.shape}, but gave shape {values.shape}. Do not sum over the rows."
            )
        return values

    def fit(self, rows: Rows, basis: Basis, near: Estimate | None = None) -> Estimate:
        # Least squares suits a loss on the response's own scale, and zero suits one with a link.
        zero = np.zeros(basis.size)
        if near is not None and near.converged:
            return self.minimise(rows, basis, near.one_step(basis), zero)
        starts = [basis.least_squares(), zero]
        losses = rows.total("start", partial(self._losses, basis, starts))
        return self.minimise(rows, basis, starts[losses.argmin()], zero)

    def _losses(self, basis: Basis, starts: list[Array], block: Block) -> Array:
        X, offset = basis.transform(block), 0 if block.offset is None else block.offset
        with np.errstate(all="ignore"):
            losses = [block.weighted(self._call("loss", block.y, X @ s + offset)) for s in starts]
            return np.nan_to_num(np.sum(losses, axis=1), nan=np.inf, posinf=np.inf)

    def misfit(self, estimate: Estimate, full: Estimate) -> float:
        return 2 * estimate.loss / full.dispersion

    def dispersion(self, fit: Estimate) -> float:
        return fit.dispersion
