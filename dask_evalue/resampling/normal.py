"""Gaussian weights. Σ wᵢψᵢ is then exactly N(0, Σ ψᵢψᵢ'), so no weight is ever drawn."""

from functools import lru_cache

import numpy as np

from dask_evalue.arrays import Array, invert_upper, square_root, upper_root

Seed = int | tuple[int, int]


def draw_normal(covariance: Array, count: int, seed: Seed) -> Array:
    """Each half of the draws has exactly this covariance and a mean of zero, if it is long enough.
    That takes most of the Monte Carlo error out of a cut.
    """
    return standard_draws(count, covariance.shape[-1], seed) @ square_root(covariance)


def standard_draws(count: int, size: int, seed: Seed) -> Array:
    small = count * size <= 2**18  # call after call asks for the same ones
    return (_standard if small else _standard.__wrapped__)(count, size, seed)


@lru_cache(maxsize=8)
def _standard(count: int, size: int, seed: Seed) -> Array:
    draws = np.random.default_rng(seed).standard_normal((size, count)).T
    for half in np.array_split(draws, 2) if count >= 4 * size else ():
        half -= half.mean(axis=0)
        half[:] = half @ invert_upper(upper_root(half.T @ half / len(half)))
    return draws
