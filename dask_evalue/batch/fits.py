"""Each cell's fit and its sandwich. An array that all the cells share has a first axis of 1."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_evalue.arrays import Array, along, invert_upper, upper_root
from dask_evalue.batch import row_loops
from dask_evalue.models.glm import GLM
from dask_evalue.models.linear import Linear
from dask_evalue.models.newton import TOLERANCE, Trial, descend
from dask_evalue.models.protocol import Derivatives

_MOST_STEPS = 15  # a cell that needs more is separated, or nearly
_MOST_PRODUCTS = 2**22
_CACHED_VALUES = 2**16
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
        return self.weighted_gram(self.weights if self.weighted else self.weights[: len(self.X)])

    @cached_property
    def to_coefficients(self) -> Array:
        """From the parameters of the centred columns."""
        size = self.X.shape[1]
        return np.eye(size) - np.eye(size, 1) * self.mean[:, None]

    @cached_property
    def _products(self) -> Array | None:
        """Of each pair of columns, if the cells share them. All their sums are then one product."""
        shared = len(self.X) == 1 < len(self.y) >= self.X.shape[1]
        if not shared or self.X.size * self.X.shape[1] > _MOST_PRODUCTS:
            return None
        return (self.X[0, :, None] * self.X[0]).reshape(-1, self.X.shape[2])

    def weighted_gram(self, weights: Array) -> Array:
        if self._products is not None:
            return (weights @ self._products.T).reshape(len(weights), *[self.X.shape[1]] * 2)
        grams = np.zeros((max(len(self.X), len(weights)), *[self.X.shape[1]] * 2))
        row_loops.weighted_grams(self.X, np.ascontiguousarray(weights), grams)
        return grams

    def leverages(self, fit: "Fit") -> tuple[Array, Array]:
        """By row; and by column, the part of 1 / ν that its slope owes to the rows' residuals."""
        inverse, information = fit.whiten @ fit.whiten.mT, np.ascontiguousarray(fit.information)
        hat, fourth = np.zeros((len(inverse), self.X.shape[2])), np.empty(inverse.shape[:2])
        size = max(_CACHED_VALUES // max(self.X[0].size, 1), 1)
        for start in range(0, len(inverse), size):
            own = slice(start, start + size)
            X, weights = (v if len(v) == 1 else v[own] for v in (self.X, information))
            row_loops.leverages(X, inverse[own] @ X, weights, hat[own], fourth[own])
        return hat, fourth / inverse.diagonal(0, 1, 2) ** 2

    def hat(self, fit: "Fit") -> Array:
        if self._products is None:
            return self.leverages(fit)[0]
        inverse = fit.whiten @ fit.whiten.mT
        return fit.information * (inverse.reshape(len(inverse), -1) @ self._products)

    def total(self, values: Array) -> Array:
        """Σ x · value."""
        return values @ self.X[0].T if len(self.X) == 1 else along(self.X, values)

    def take(self, cells: Array) -> "Rows":
        own = {n: getattr(self, n) for n in ("X", "mean", "y", "weights", "offset", "count")}
        return replace(self, **{name: v[cells] for name, v in own.items() if len(v) == len(self.y)})

    def only(self, columns: Array) -> "Rows":
        if len(columns) == self.X.shape[1]:
            return self
        return replace(self, X=self.X.take(columns, axis=1), mean=self.mean[:, columns])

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


def spread(rows: Rows, fit: Fit, hat: Array) -> Array:
    """The same, of the scores that are resampled."""
    weights = fit.score**2 + hat * fit.information * fit.dispersion[:, None]
    return fit.whitened(rows.weighted_gram(weights))
