"""Minimise the criterion over the variance parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from dask_evalue.arrays import Array

Objective = Callable[[Array], tuple[float, Array]]

_TOLERANCE = 1e-18  # on the fall in the criterion that one more step would bring
_ACCEPTABLE = 1e-6


@dataclass(frozen=True)
class Optimum:
    point: Array
    inverse_hessian: Array
    converged: bool
    n_evaluations: int


def minimise(objective: Objective, start: Array, inverse_hessian: Array) -> Optimum:
    """BFGS, then steps on the gradient alone.

    A line search stalls where the criterion's rounding hides its fall, which is a few digits
    short of making the fit independent of the chunking. The gradient has those digits.

    No parameter is bounded. The criterion is even in each column of Λ, so zero is always
    stationary, and an optimiser that could land exactly on it would stay there.
    """
    factor = np.linalg.cholesky(inverse_hessian)
    count = 0

    def scaled(shift: Array) -> tuple[float, Array]:
        nonlocal count
        count += 1
        try:
            value, gradient = objective(start + factor @ shift)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros_like(shift)
        return value, gradient @ factor

    with np.errstate(all="ignore"):
        found = optimize.minimize(
            scaled, np.zeros_like(start), jac=True, method="BFGS", options={"gtol": 1e-4}
        )
    shift, gradient, inverse = found.x, found.jac, found.hess_inv
    for _ in range(8 + 3 * len(start)):
        if gradient @ inverse @ gradient < _TOLERANCE:
            break
        step = -inverse @ gradient
        value, new_gradient = scaled(shift + step)
        change = new_gradient - gradient
        if value > found.fun + 1e-9 * abs(found.fun) or change @ step <= 0:
            break
        shift, gradient = shift + step, new_gradient
        update = np.eye(len(step)) - np.outer(step, change) / (change @ step)
        inverse = update @ inverse @ update.T + np.outer(step, step) / (change @ step)
    converged = np.isfinite(found.fun) and abs(gradient @ inverse @ gradient) < _ACCEPTABLE
    values, vectors = np.linalg.eigh(inverse)
    root = factor @ vectors * np.sqrt(np.clip(values, 1e-4, 1e2))
    return Optimum(start + factor @ shift, root @ root.T, bool(converged), count)
