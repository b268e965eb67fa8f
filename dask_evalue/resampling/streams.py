"""Random bits tied to the seed and a unit's identity, never to a chunk or a worker.

Each unit has its own SplitMix64 sequence, any word of which can be computed on its own.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from dask_evalue.arrays import Array, scramble

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LEVELS = 2**16
DRAWS_PER_WORD = 4


@lru_cache(maxsize=256)
def _salt(seed: int, purpose: str) -> np.uint64:
    return np.random.SeedSequence([seed, *purpose.encode()]).generate_state(1, np.uint64)[0]


def unit_keys(units: Array, seed: int, purpose: str) -> Array:
    """The start of each unit's sequence. Different purposes give independent sequences."""
    return scramble(units.astype(np.uint64) * _GOLDEN + _salt(seed, purpose))


def words(keys: Array, index: Array) -> Array:
    """Word number `index` of the sequences that start at `keys`; the two broadcast."""
    return scramble(keys + (index.astype(np.uint64) + np.uint64(1)) * _GOLDEN)


def uniform(keys: Array) -> Array:
    return (keys >> np.uint64(11)) * 2.0**-53


@lru_cache(maxsize=8)
def gamma_table(variance: float) -> Array:
    """65,536 quantiles of the Gamma with mean 1 and this variance, standardised exactly."""
    quantiles = special.gammaincinv(1 / variance, (np.arange(_LEVELS) + 0.5) / _LEVELS)
    return (quantiles - quantiles.mean()) / quantiles.std()


def gamma_weights(keys: Array, replicates: range, variance: float = 1.0) -> Array:
    """Standardised Gamma draws by (unit, replicate). Sixteen bits make one draw."""
    first, skip = divmod(replicates.start, DRAWS_PER_WORD)
    bits = words(keys[:, None], np.arange(first, -(-replicates.stop // DRAWS_PER_WORD)))
    levels = bits.astype("<u8", copy=False).view("<u2")[:, skip : skip + len(replicates)]
    return gamma_table(variance).take(levels, mode="wrap")
