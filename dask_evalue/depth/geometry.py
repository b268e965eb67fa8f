"""Whitening, random directions and break-even points, shared by the affine-invariant depths."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import optimize, special

from dask_evalue.arrays import Array, invert_upper, upper_root

N_DIRECTIONS = 1000
_QUANTILES = (np.arange(2000) + 0.5) / 2000


def whitening(reference: Array) -> tuple[Array, Array]:
    """The centre and the matrix that give `(reference - centre) @ matrix` unit covariance."""
    size = len(reference)
    centre = np.ones(size) @ reference / size  # BLAS beats mean() on narrow arrays
    centred = reference - centre
    return centre, invert_upper(upper_root(centred.T @ centred / (size - 1)))


@lru_cache(maxsize=8)
def unit_directions(dimension: int, seed: int) -> Array:
    if dimension == 1:
        return np.ones((1, 1))
    directions = np.random.default_rng([seed, dimension]).normal(size=(dimension, N_DIRECTIONS))
    return directions / np.linalg.norm(directions, axis=0)


def projector(reference: Array, seed: int) -> Array:
    """Random directions, drawn in whitened space so that no column's units can matter."""
    return whitening(reference)[1] @ unit_directions(reference.shape[1], seed)


def best_cosine(dimension: int) -> float:
    """How well the nearest of the random directions lines up with a given one (the median)."""
    if dimension == 1:
        return 1.0
    return float(np.sqrt(special.betaincinv(0.5, (dimension - 1) / 2, 0.5 ** (1 / N_DIRECTIONS))))


def radial_cut(depth_at_radius: Callable[[Array], Array], dimension: int) -> float:
    """Solve E D(√(χ²[d-1] + c²)) = E D(√χ²[d]) for c."""
    with_term = depth_at_radius(np.sqrt(special.chdtri(dimension, _QUANTILES))).mean()
    others = special.chdtri(dimension - 1, _QUANTILES) if dimension > 1 else np.zeros(1)
    return optimize.brentq(
        lambda cut: depth_at_radius(np.sqrt(others + cut**2)).mean() - with_term, 0.1, 2
    )
