"""Gaussian weights. Σ wᵢψᵢ is then exactly N(0, Σ ψᵢψᵢ'), so no weight is ever drawn."""

from functools import lru_cache

import numpy as np

from dask_evalue.arrays import Array, square_root


def draw_normal(covariance: Array, count: int, seed: int | tuple[int, int]) -> Array:
    small = count * len(covariance) <= 2**17  # station after station asks for the same ones
    standard = _standard if small else _standard.__wrapped__
    return standard(count, len(covariance), seed) @ square_root(covariance)


@lru_cache(maxsize=4)
def _standard(count: int, size: int, seed: int | tuple[int, int]) -> Array:
    return np.random.default_rng(seed).standard_normal((size, count)).T
