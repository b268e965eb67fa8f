"""What a model offers, and the estimate that fitting it gives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from dask_evalue.arrays import Array, invert_upper
from dask_evalue.block import Block, Rows
from dask_evalue.models.basis import Basis

if TYPE_CHECKING:
    from dask_evalue.models.mixed.effects import RandomEffects


class Derivatives(NamedTuple):
    """Each row's loss, and its derivatives in the linear predictor η."""

    loss: Array
    score: Array  # minus the first derivative, so it has the sign of the residual
    curvature: Array
    information: Array  # a stand-in for the curvature that is never negative


class Model(Protocol):
    """A sum over rows of a loss in η = offset + Xβ."""

    @property
    def name(self) -> str: ...

    @property
    def link(self) -> dict[str, float | str] | None:
        """What `inverse_link` needs to turn η into a prediction; None if it is the user's own."""

    def check_response(self, low: float, high: float, name: str) -> None:
        """Raise if the response is out of range."""

    def derivatives(self, y: Array, eta: Array) -> Derivatives: ...

    def fit(self, rows: Rows, basis: Basis, near: "Estimate | None" = None) -> "Estimate":
        """Minimise the loss. `near` is a fit on the same or more columns, to start from."""

    def misfit(self, estimate: "Estimate", full: "Estimate") -> float:
        """-2 log likelihood up to a constant, to compare submodels of `full`."""

    def dispersion(self, fit: "Estimate") -> float:
        """The change in twice the loss that makes one unit of `misfit`, near `fit`."""


@dataclass(frozen=True)
class Estimate:
    """A fit, in the coordinates of its basis."""

    model: Model
    basis: Basis
    theta: Array
    root: Array  # upper triangular; root'root is the Hessian
    loss: float
    dispersion: float  # times the inverse Hessian, it gives the model-based covariance
    converged: bool = True
    separated: bool = False
    n_iterations: int = 0
    random: "RandomEffects | None" = None
    scores: Array | None = None  # by row and column, of a model that was fitted elsewhere

    @cached_property
    def inverse_root(self) -> Array:
        return invert_upper(self.root)

    @cached_property
    def contrasts(self) -> Array:
        """For each coefficient, a column with its direction in whitened coordinates."""
        contrasts = self.basis.coefficients(self.inverse_root).T
        return contrasts / np.linalg.norm(contrasts, axis=0)

    @property
    def single(self) -> bool:
        """Whether a row's score is one residual times its columns."""
        return self.scores is None and not hasattr(self.model, "row_scores")

    def losses(self, block: Block) -> Array:
        if own := getattr(self.model, "row_losses", None):
            return own(self, block)
        return self.derivatives(self.view(block)).loss

    def regressions(self, block: Block) -> tuple[Array, Array, Array, Array]:
        """The columns; and for each coefficient that one column has, the rows' linear predictor,
        weighted score and information.
        """
        model: Any = self.model
        if self.single:
            view = self.view(block)
            _, score, _, information = self.derivatives(view)
            return view.X, (view.X @ self.theta)[:, None], score[:, None], information[:, None]
        basis: Any = self.basis
        X = basis.plain.transform(block)
        return (
            X,
            X[:, 1:] @ basis.split(self.theta)[1],
            *model.residuals(self, block, model.loadings),
        )

    def view(self, block: Block) -> Block:
        """The block in the basis's coordinates, with any random effects taken out."""
        if self.scores is not None:
            return replace(block, X=self.scores[block.positions])
        if own := getattr(self.model, "row_scores", None):
            return replace(block, X=own(self, block))
        working = replace(block, X=self.basis.transform(block))
        return working if self.random is None else self.random.remove(working)

    def derivatives(self, view: Block) -> Derivatives:
        """The weighted derivatives at θ, for the rows of a `view`."""
        return weighted_derivatives(self.model, view, self.theta)

    def one_step(self, subset: Basis) -> Array:
        """The parameters on `subset` that minimise the quadratic expansion of the loss."""
        if subset is self.basis:
            return self.theta
        design = self.root @ self.basis.embedding(subset)
        norms = np.linalg.norm(design, axis=0)
        return np.linalg.lstsq(design / norms, self.root @ self.theta)[0] / norms


def weighted_derivatives(model: Model, view: Block, theta: Array) -> Derivatives:
    eta = view.X @ theta if view.offset is None else view.X @ theta + view.offset
    return Derivatives(*map(view.weighted, model.derivatives(view.y, eta)))


def weighted_gram(X: Array, weights: Array) -> Array:
    """X' diag(weights) X, at half the cost when no weight is negative."""
    if not weights.min() >= 0:
        return X.T @ (X * weights[:, None])
    scaled = X * np.sqrt(weights)[:, None]
    return scaled.T @ scaled
