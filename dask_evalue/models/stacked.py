"""Models whose rows' scores are not one residual times the columns."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_evalue.arrays import Array, variances
from dask_evalue.block import Block, Rows, by_tile
from dask_evalue.errors import TooFewRowsError
from dask_evalue.models.naming import Naming
from dask_evalue.models.newton import Slope, Smooth
from dask_evalue.models.protocol import Derivatives, Estimate, weighted_gram
from dask_evalue.models.stacked_basis import StackedBasis


class Terms(NamedTuple):
    """Each row's loss, and its gradient and Hessian in the linear predictors."""

    loss: Array
    gradient: Array
    hessian: Array


class Likelihood(Smooth):
    """A negative log likelihood on a stacked basis. A view's X is its rows' scores."""

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        return Derivatives(*[np.ones_like(eta)] * 4)

    def check_response(self, low: float, high: float, name: str) -> None:
        """The loss itself decides, by being finite."""

    def estimate_at(self: Any, basis: Any, theta: Array, slope: Slope, root: Array) -> Estimate:
        return Estimate(self, basis, theta, root, slope.loss, basis.weight / basis.count)

    def misfit(self, estimate: Estimate, full: Estimate) -> float:
        return 2 * estimate.loss / full.dispersion

    def dispersion(self, fit: Estimate) -> float:
        return fit.dispersion

    def log_likelihood(self, rows: Rows, fit: Estimate) -> float:
        return -fit.loss


@dataclass(frozen=True)
class Stacked(Likelihood):
    """A loss of several linear predictors. A subclass gives `terms`, and says what they are."""

    can_separate = False

    @property
    def predictors(self) -> list[str]:
        raise NotImplementedError

    @property
    def loadings(self) -> Array:
        """By predictor, how it depends on each of a column's coefficients."""
        return np.eye(len(self.predictors))

    @property
    def offset_loadings(self) -> Array:
        return self.loadings[:, 0]

    def terms(self, y: Array, eta: Array) -> Terms:
        raise NotImplementedError

    def start(self, rows: Rows, basis: StackedBasis) -> Array:
        return np.zeros(basis.size)

    @property
    def naming(self) -> Naming:
        owners = [self.predictors[abs(own).argmax()] for own in self.loadings.T]
        suffixes = [f" ({name})" for name in owners] if len(owners) > 1 else [""]
        return Naming([f"Intercept ({name})" for name in self.predictors], suffixes)

    def describe(self, name: str, outputs: list[str]) -> dict[str, Any]:
        """A link, with all that turns coefficients into predictions."""
        loadings = {"loadings": self.loadings.tolist(), "offset": self.offset_loadings.tolist()}
        names = {"predictors": self.predictors, "outputs": outputs}
        return {"name": name, **names, **loadings, **vars(self.naming)}

    def fit(self, rows: Rows, basis: Any, near: Estimate | None = None) -> Estimate:
        basis = basis if isinstance(basis, StackedBasis) else StackedBasis(basis, self.loadings)
        if basis.count <= basis.size:
            raise TooFewRowsError(
                f"A fit needs more rows than coefficients, but there are {basis.count:,} for "
                f"{basis.size:,}. Use fewer terms, or fewer categories."
            )
        if near is not None and near.converged:
            start = near.one_step(basis)
            retreat = self.retreat(near, basis)
        else:
            start = retreat = self.start(rows, basis)
        settings = {"unit_scale": True, "can_separate": self.can_separate}
        return self.minimise(rows, basis, start, retreat, **settings)

    def retreat(self, near: Estimate, basis: StackedBasis) -> Array:
        """A θ at which the loss is surely finite."""
        return np.append(near.theta[: basis.intercept], np.zeros(len(basis.columns)))

    def _at(self, basis: StackedBasis, theta: Array, block: Block) -> tuple[Array, Terms]:
        X, (alpha, slopes) = basis.plain.transform(block)[:, 1:], basis.split(theta)
        eta = alpha + X @ slopes @ self.loadings.T
        if block.offset is not None:
            eta += np.outer(block.offset, self.offset_loadings)
        with np.errstate(all="ignore"):  # a step that overflows is found by `finite`, and halved
            return X, self.terms(block.y, eta)

    def slope(self, rows: Rows, basis: Any, theta: Array) -> Slope:
        loss, gradient, hessian = rows.total(
            "newton", partial(by_tile, partial(self._sums, basis, theta))
        )
        information = hessian
        if np.isfinite(hessian).all():  # where the loss is not convex, go downhill all the same
            scales = np.outer(*[np.sqrt(abs(hessian.diagonal()) + 1e-300)] * 2)
            values, vectors = np.linalg.eigh(hessian / scales)
            information = (vectors * abs(values)) @ vectors.T * scales
        return Slope(loss, gradient, hessian, information, 0.0)

    def _sums(self, basis: StackedBasis, theta: Array, block: Block) -> tuple[float, Array, Array]:
        X, terms = self._at(basis, theta, block)
        loss, gradient, hessian = map(block.weighted, terms)
        start, width, loadings = basis.intercept, basis.width, self.loadings
        whole = np.empty((basis.size,) * 2)
        with np.errstate(all="ignore"):
            across = (hessian.reshape(-1, start) @ loadings).reshape(len(X), start, width)
            whole[:start, :start] = hessian.sum(axis=0)
            for a in range(width):
                own = slice(start + a, None, width)
                whole[own, :start] = X.T @ across[:, :, a]
                whole[:start, own] = whole[own, :start].T
                for b in range(a + 1):
                    other = slice(start + b, None, width)
                    gram = weighted_gram(X, across[:, :, a] @ loadings[:, b])
                    whole[own, other] = whole[other, own] = gram
            return loss.sum(), -np.append(gradient.sum(axis=0), X.T @ (gradient @ loadings)), whole

    def row_scores(self, fit: Any, block: Block) -> Array:
        X, (_, gradient, _) = self._at(fit.basis, fit.theta, block)
        slopes = X[:, :, None] * (gradient @ self.loadings)[:, None]
        return -np.column_stack([gradient, slopes.reshape(len(X), -1)])

    def row_losses(self, fit: Any, block: Block) -> Array:
        return block.weighted(self._at(fit.basis, fit.theta, block)[1].loss)

    def residuals(self, fit: Any, block: Block, directions: Array) -> tuple[Array, Array]:
        """Each row's weighted score along each column of `directions`, and the mean information."""
        gradient = self._at(fit.basis, fit.theta, block)[1].gradient
        information = np.tile(variances(self._mean_hessian(fit), directions), (len(block), 1))
        return block.weighted(-gradient @ directions), block.weighted(information)

    def strands(self, fit: Any) -> tuple[Array, Array, Array]:
        """Directions whose residuals are uncorrelated, as columns; and as rows, what a unit of each
        adds to the score of α, and of a column's coefficients.
        """
        root = np.linalg.cholesky(self._mean_hessian(fit))
        # An omitted term would move η as the others do, so those directions come first.
        root = root @ np.linalg.qr(root.T @ self.loadings, mode="complete")[0]
        return np.linalg.inv(root).T, root.T, root.T @ self.loadings

    def _mean_hessian(self, fit: Any) -> Array:
        own = fit.root[:, : fit.basis.intercept]
        return own.T @ own / fit.basis.weight
