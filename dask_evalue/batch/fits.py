"""Each cell's fit and its sandwich. An array that all the cells share has a first axis of 1."""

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
    """By cell and row. A cell that is shorter than others ends in rows of no weight."""

    model: Linear | GLM
    intercept: bool
    X: Array  # by cell, column and row: centred, and led by any intercept
    mean: Array  # of the columns, and zero for the intercept
    y: Array
    weights: Array
    offset: Array
    count: Array

    @cached_property
    def gram(self) -> Array:
        return gram(self.X, self.weights)

    @cached_property
    def to_coefficients(self) -> Array:
        """From the parameters of the centred columns."""
        size = self.X.shape[1]
        return np.eye(size) - np.eye(size, 1) * self.mean[:, None]

    def take(self, cells: Array) -> "Rows":
        own = {
            name: getattr(self, name) for name in ("X", "mean", "y", "weights", "offset", "count")
        }
        return replace(self, **{name: v[cells] for name, v in own.items() if len(v) > 1})

    def derivatives(self, theta: Array) -> Derivatives:
        eta = (theta[:, None] @ self.X)[:, 0] + self.offset
        if type(self.model) is Linear:
            residuals = self.y - eta
            score = residuals * self.weights
            return Derivatives(score * residuals / 2, score, self.weights, self.weights)
        y = np.broadcast_to(self.y, eta.shape).ravel()
        found = self.model.derivatives(y, eta.ravel())
        return Derivatives(*(values.reshape(eta.shape) * self.weights for values in found))


class Fit(NamedTuple):
    theta: Array
    whiten: Array  # the inverse of the Hessian's root, with zeros for the columns left out
    loss: Array
    dispersion: Array
    score: Array  # by row
    information: Array
    regular: Array


class Sandwich(NamedTuple):
    """As `ScoreSums`, in whitened coordinates."""

    meat: Array
    spread: Array = np.empty(0)
    noise: Array = np.empty(0)


def gram(X: Array, weights: Array) -> Array:
    return (X * weights[:, None]) @ X.mT


def whitening(hessian: Array, inside: Array) -> Array:
    """The inverse root of the part of each Hessian that is `inside`, with zeros around it."""
    both, size = inside[:, :, None] & inside[:, None], hessian.shape[-1]
    # The ridge is rounding's size. It keeps one collinear cell from stopping the others.
    own = np.where(both, hessian * (1 + 1e-13 * np.eye(size)), np.eye(size))
    return invert_upper(upper_root(own)) * both


def fit(rows: Rows, inside: Array, near: Array | None = None) -> Fit:
    """Of the columns `inside`, from the parameters `near` if there are any."""
    if isinstance(rows.model, GLM):
        theta, regular = _newton(rows, rows.model, inside, near)
        loss, score, curvature, information = rows.derivatives(theta)
        whiten = whitening(gram(rows.X, curvature), inside)
        pearson = np.vecdot(score, score / np.where(information > 0, information, np.inf))
    else:
        whiten, target = whitening(rows.gram, inside), rows.y - rows.offset
        centre = _mean(rows, target) * rows.intercept
        weighted = (target - centre[:, None]) * rows.weights
        theta = along(whiten, along(whiten.mT, along(rows.X, weighted)))
        theta[:, 0] += centre
        loss, score, _, information = rows.derivatives(theta)
        pearson = 2 * loss.sum(axis=-1)
        regular = pearson > _PERFECT * np.vecdot(target * rows.weights, target)
    dispersion = pearson / (rows.count - inside.sum(axis=-1))
    return Fit(theta, whiten, loss.sum(axis=-1), dispersion, score, information, regular)


def _mean(rows: Rows, values: Array) -> Array:
    return np.vecdot(values, rows.weights) / rows.weights.sum(axis=-1)


def _newton(rows: Rows, model: GLM, inside: Array, near: Array | None) -> tuple[Array, Array]:
    flat = np.zeros((max(len(rows.y), len(inside)), rows.X.shape[1]))
    if rows.intercept:
        offset = _mean(rows, rows.offset + 0 * rows.y)
        flat[:, 0] = model.family.link(_mean(rows, rows.y)) - offset
    steps, settled = 0, np.zeros(len(flat), dtype=bool)

    def attempt(theta: Array) -> Trial:
        nonlocal steps, settled
        loss, score, curvature, information = rows.derivatives(theta)
        hessian = gram(
            rows.X, np.where((curvature < 0).any(-1, keepdims=True), information, curvature)
        )
        finite = np.isfinite(loss := loss.sum(axis=-1)) & np.isfinite(hessian).all(axis=(1, 2))
        whiten = whitening(np.nan_to_num(hessian), inside & finite[:, None])
        gradient = along(whiten.mT, np.nan_to_num(along(rows.X, score)))
        scale = np.vecdot(score, score) / information.sum(axis=-1)  # about the dispersion
        settled = finite & (np.vecdot(gradient, gradient) <= TOLERANCE * scale)
        steps += 1
        if steps > _MOST_STEPS:
            return Trial(np.full(len(loss), -np.inf), 0 * theta, True)
        return Trial(np.where(finite, loss, np.nan), along(whiten, gradient), settled)

    theta = descend(attempt, flat if near is None else near, flat)[0]
    return np.where(settled[:, None], theta, flat), settled


def sandwich(U: Array, fit: Fit, leverage: bool, contrasts: Array | None = None) -> Sandwich:
    """`U` are the whitened columns. With `contrasts`, also what the cloud and the tests need."""
    squares = fit.score**2
    if not leverage:
        return Sandwich(gram(U, squares))
    hat = fit.information * np.einsum("ckn,ckn->cn", U, U)
    meat = gram(U, squares / np.where(hat < 1 - 1e-9, 1 - hat, np.inf))
    if contrasts is None:
        return Sandwich(meat)
    spread = gram(U, squares + hat * fit.information * fit.dispersion[:, None])
    shares = contrasts.mT @ U
    np.square(np.square(shares, out=shares), out=shares)
    return Sandwich(meat, spread, along(shares, 2 * fit.information**2 * (1 - hat)))
