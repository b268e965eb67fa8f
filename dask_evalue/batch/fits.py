"""Each cell's fit and its sandwich. An array that all the cells share has a first axis of 1."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_evalue.arrays import Array, along, invert_upper, upper_root
from dask_evalue.models.glm import GLM
from dask_evalue.models.linear import Linear
from dask_evalue.models.newton import TOLERANCE, Trial, descend
from dask_evalue.models.protocol import Derivatives

_MOST_STEPS = 15  # a cell that needs more is separated, or nearly
_PERFECT = 1e-14  # of the response's squares, left unexplained


@dataclass(frozen=True)
class Rows:
    """By cell and row. A cell that is shorter than others ends in rows of zeros, of no weight."""

    model: Linear | GLM
    intercept: bool
    weighted: bool  # beyond that
    X: Array  # by cell, column and row: centred, and led by any intercept
    mean: Array  # of the columns, and zero for the intercept
    y: Array
    weights: Array
    offset: Array
    count: Array

    @cached_property
    def gram(self) -> Array:
        return self.weighted_gram(self.weights) if self.weighted else self.X @ self.X.mT

    @cached_property
    def to_coefficients(self) -> Array:
        """From the parameters of the centred columns."""
        size = self.X.shape[1]
        return np.eye(size) - np.eye(size, 1) * self.mean[:, None]

    @cached_property
    def _products(self) -> Array | None:
        """Of each pair of columns, if the cells share them. All their sums are then one product."""
        if not len(self.X) == 1 < len(self.y) >= self.X.shape[1]:
            return None
        return (self.X[0, :, None] * self.X[0]).reshape(-1, self.X.shape[2])

    def weighted_gram(self, weights: Array) -> Array:
        if self._products is not None:
            return (weights @ self._products.T).reshape(len(weights), *[self.X.shape[1]] * 2)
        if not weights.min() >= 0:
            return (self.X * weights[:, None]) @ self.X.mT
        scaled = self.X * np.sqrt(weights)[:, None]
        return scaled @ scaled.mT

    def quadratic(self, matrix: Array) -> Array:
        """Each row's x' matrix x."""
        if self._products is not None:
            return matrix.reshape(len(matrix), len(self._products)) @ self._products
        return np.einsum("ckn,ckn->cn", self.X, matrix @ self.X)

    def total(self, values: Array) -> Array:
        """Σ x · value."""
        return values @ self.X[0].T if len(self.X) == 1 else along(self.X, values)

    def take(self, cells: Array) -> "Rows":
        own = {n: getattr(self, n) for n in ("X", "mean", "y", "weights", "offset", "count")}
        return replace(self, **{name: v[cells] for name, v in own.items() if len(v) == len(self.y)})

    def only(self, columns: Array) -> "Rows":
        if len(columns) == self.X.shape[1]:
            return self
        return replace(self, X=self.X[:, columns], mean=self.mean[:, columns])

    def derivatives(self, theta: Array) -> Derivatives:
        """The loss is the cell's total."""
        eta = theta @ self.X[0] if len(self.X) == 1 else (theta[:, None] @ self.X)[:, 0]
        eta += self.offset
        if type(self.model) is Linear:
            score = (residuals := self.y - eta) * self.weights
            return Derivatives(np.vecdot(score, residuals) / 2, score, self.weights, self.weights)
        found = self.model.derivatives(self.y.ravel(), eta.ravel())
        loss, *others = (values.reshape(eta.shape) for values in found)
        return Derivatives(np.vecdot(loss, self.weights), *(own * self.weights for own in others))


class Fit(NamedTuple):
    theta: Array
    whiten: Array  # the inverse of the Hessian's root, with zeros for the columns left out
    loss: Array
    dispersion: Array
    score: Array  # by row
    information: Array
    regular: Array

    def whitened(self, gram: Array) -> Array:
        return self.whiten.mT @ gram @ self.whiten


def whitening(hessian: Array, inside: Array) -> Array:
    """The inverse root of the part of each Hessian that is `inside`, with zeros around it."""
    both, size = inside[:, :, None] & inside[:, None], hessian.shape[-1]
    # The ridge is rounding's size. It keeps one collinear cell from stopping the others.
    own = np.where(both, hessian * (1 + 1e-13 * np.eye(size)), np.eye(size))
    return invert_upper(upper_root(own)) * both


def fit(rows: Rows, inside: Array, near: Array | None = None, gram: Array | None = None) -> Fit:
    """Of the columns `inside`, from the parameters `near` and the rows' `gram`, if known."""
    if isinstance(rows.model, GLM):
        theta, whiten, (loss, score, _, information), regular = _newton(
            rows, rows.model, inside, near
        )
        pearson = np.vecdot(score, score / np.where(information > 0, information, np.inf))
    else:
        whiten, target = (
            whitening(rows.gram if gram is None else gram, inside),
            rows.y - rows.offset,
        )
        if near is not None:
            theta = near
        else:
            centre = _mean(rows, target)[:, None] * rows.intercept
            theta = along(whiten, along(whiten.mT, rows.total((target - centre) * rows.weights)))
            theta[:, :1] += centre
        loss, score, _, information = rows.derivatives(theta)
        pearson = 2 * loss
        regular = pearson > _PERFECT * np.vecdot(target * rows.weights, target)
    dispersion = pearson / (rows.count - inside.sum(axis=-1))
    return Fit(theta, whiten, loss, dispersion, score, information, regular)


def _mean(rows: Rows, values: Array) -> Array:
    return np.vecdot(values, rows.weights) / rows.weights.sum(axis=-1)


def _newton(
    rows: Rows, model: GLM, inside: Array, near: Array | None
) -> tuple[Array, Array, Derivatives, Array]:
    """The parameters; the whitening and the derivatives one slight step before; which settled."""
    flat = np.zeros((len(rows.y), rows.X.shape[1]))
    if rows.intercept:
        offset = _mean(rows, rows.offset + 0 * rows.y)
        flat[:, 0] = model.family.link(_mean(rows, rows.y)) - offset
    seen: list[tuple[Array, Derivatives, Array]] = []
    steps = itertools.count(1)

    def attempt(theta: Array) -> Trial:
        loss, score, curvature, information = found = rows.derivatives(theta)
        hessian = rows.weighted_gram(curvature)
        finite = np.isfinite(loss + hessian.sum(axis=(1, 2)))
        whiten = whitening(hessian, inside & finite[:, None])
        gradient = along(whiten.mT, np.where(finite[:, None], rows.total(score), 0))
        scale = np.vecdot(score, score) / information.sum(axis=-1)  # about the dispersion
        settled = finite & (np.vecdot(gradient, gradient) <= TOLERANCE * scale)
        seen[:] = [(whiten, found, settled)]
        if next(steps) > _MOST_STEPS:
            return Trial(np.full(len(loss), -np.inf), 0 * theta, True)
        return Trial(np.where(finite, loss, np.nan), along(whiten, gradient), settled)

    return descend(attempt, flat if near is None else near, flat)[0], *seen[0]


def meat(rows: Rows, fit: Fit, hat: Array | None = None) -> Array:
    """As `ScoreSums` has it, but whitened."""
    left = 1 if hat is None else np.where(hat < 1 - 1e-9, 1 - hat, np.inf)
    return fit.whitened(rows.weighted_gram(fit.score**2 / left))


def with_leverage(rows: Rows, fit: Fit) -> tuple[Array, Array, Array]:
    """The leverages; the resampled scores' spread; and the part of 1 / ν that each slope owes to
    the rows' own residuals.
    """
    inverse = fit.whiten @ fit.whiten.mT
    influence = inverse @ rows.X
    hat = fit.information * np.einsum("ckn,ckn->cn", rows.X, influence)
    spread = rows.weighted_gram(fit.score**2 + hat * fit.information * fit.dispersion[:, None])
    np.square(np.square(influence, out=influence), out=influence)
    noise = along(influence, fit.information**2 * (1 - hat)) / inverse.diagonal(0, 1, 2) ** 2
    return hat, fit.whitened(spread), noise
