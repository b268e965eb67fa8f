"""A user's own model, from a loss and its first two derivatives."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block, Rows
from dask_evalue.models.basis import Basis
from dask_evalue.models.newton import Smooth
from dask_evalue.models.protocol import Derivatives, Estimate
from dask_evalue.models.stacked import Stacked, Terms


@runtime_checkable
class Loss(Protocol):
    """A model for `family=`. Each method gives one number a row, elementwise in y and η.

    η is the linear predictor, offset included, and is what `predict` returns.

    For several linear predictors, name them in an attribute ``predictors``, and any that alone
    depend on the terms in ``varying``. η then has a column for each, the loss is a negative log
    likelihood, and a row has a vector for its gradient and a matrix for its Hessian.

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
        return _checked(self.user, method, y, eta, eta.shape)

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


@dataclass(frozen=True)
class CustomStacked(Stacked):
    """A user's negative log likelihood in several linear predictors."""

    user: Any

    @property
    def name(self) -> str:
        return f"custom ({type(self.user).__name__})"

    @property
    def predictors(self) -> list[str]:
        return list(map(str, self.user.predictors))

    @property
    def loadings(self) -> Array:
        varying = list(map(str, getattr(self.user, "varying", self.predictors)))
        if not varying or not set(varying) <= set(self.predictors):
            raise ValueError(f"varying must list some of {self.predictors}, but it is {varying}.")
        return np.eye(len(self.predictors))[:, [self.predictors.index(name) for name in varying]]

    @property
    def link(self) -> dict[str, Any]:
        return self.describe("Identity", self.predictors)

    def terms(self, y: Array, eta: Array) -> Terms:
        shapes = {"loss": y.shape, "gradient": eta.shape, "hessian": eta.shape + eta.shape[1:]}
        return Terms(*(_checked(self.user, name, y, eta, shape) for name, shape in shapes.items()))


def _checked(user: Any, method: str, y: Array, eta: Array, shape: tuple[int, ...]) -> Array:
    values = np.asarray(getattr(user, method)(y, eta), dtype=float)
    if values.shape != shape:
        raise ValueError(
            f"{type(user).__name__}.{method}(y, eta) must give one "
            f"{'number' if len(shape) == 1 else 'array'} a row, shape {shape}, but gave shape "
            f"{values.shape}. Do not sum over the rows."
        )
    return values
