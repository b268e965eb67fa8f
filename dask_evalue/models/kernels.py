"""Log likelihoods with all their constants, and four derivatives in the linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from dask_evalue.arrays import Array

LARGEST_LOG_SHAPE = 12.0  # a negative binomial is then a Poisson in all but name
_STEP = 1e-3


class Series(NamedTuple):
    """Each row's weighted loss, minus its first derivative, and the next three."""

    loss: Array
    score: Array
    curvature: Array
    third: Array
    fourth: Array


@dataclass(frozen=True)
class Kernel:
    series: Callable[[Array, Array, Array, float], Series]  # of y, η, weights and the log shape
    shape: str | None = None  # the name of that parameter, if there is one

    def in_shape(
        self, y: Array, eta: Array, weights: Array, at: float
    ) -> tuple[Series, Series, float]:
        """The series; its derivative in the log shape; and the total loss's second derivative."""
        down, here, up = (self.series(y, eta, weights, at + k * _STEP) for k in (-1, 0, 1))
        slopes = Series(
            *((above - below) / (2 * _STEP) for above, below in zip(up, down, strict=True))
        )
        return here, slopes, np.sum(up.loss - 2 * here.loss + down.loss) / _STEP**2


def _logistic(hits: Array, trials: Array, eta: Array, constant: Array | float) -> Series:
    small = np.exp(-abs(eta))
    chance, spread = np.where(eta > 0, 1, small) / (1 + small), small / (1 + small) ** 2
    loss = trials * (np.maximum(eta, 0) + np.log1p(small)) - hits * eta + constant
    curvature = trials * spread
    higher = curvature * (1 - 2 * chance), curvature * (1 - 6 * spread)
    return Series(loss, hits - trials * chance, curvature, *higher)


def _binomial(y: Array, eta: Array, trials: Array, _: float) -> Series:
    hits, constant = y * trials, 0.0
    if ((y > 0) & (y < 1)).any():
        constant = np.log1p(trials) + special.betaln(hits + 1, trials - hits + 1)
    return _logistic(hits, trials, eta, constant)


def _poisson(y: Array, eta: Array, weights: Array, _: float) -> Series:
    mean = weights * np.exp(eta)
    loss = mean - weights * (y * eta - special.gammaln(y + 1))
    return Series(loss, weights * y - mean, mean, mean, mean)


def _negative_binomial(y: Array, eta: Array, weights: Array, log_theta: float) -> Series:
    theta = np.exp(log_theta)
    constant = weights * (special.betaln(y + 1, theta) + np.log(y + theta))
    return _logistic(weights * y, weights * (y + theta), eta - log_theta, constant)


def _gamma(y: Array, eta: Array, weights: Array, log_shape: float) -> Series:
    shape, ratio = np.exp(log_shape), y * np.exp(-eta)
    loss = shape * (ratio - np.log(ratio) - log_shape) + special.gammaln(shape) + np.log(y)
    curvature = weights * shape * ratio
    return Series(weights * loss, curvature - weights * shape, curvature, -curvature, curvature)


KERNELS = {
    "binomial (logit link)": Kernel(_binomial),
    "poisson (log link)": Kernel(_poisson),
    "negative_binomial": Kernel(_negative_binomial, "theta"),
    "gamma (log link)": Kernel(_gamma, "shape"),
}


def shape_step(log_shape: float, gradient: float, curvature: float) -> float:
    """The next log shape: by Newton's step where that goes downhill, and by 1 at the most."""
    step = -gradient / max(curvature, abs(gradient), 1e-300)
    return min(log_shape + step, LARGEST_LOG_SHAPE)
