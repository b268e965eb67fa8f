"""Schemes in which each replicate sees only a small random share of the units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from dask_evalue.arrays import Array
from dask_evalue.resampling.protocol import Draws, check_count, subset_size
from dask_evalue.resampling.streams import gamma_table, uniform, unit_keys, words

_PICKS_AT_ONCE = 2**17


@dataclass(frozen=True)
class _Subsampled:
    size: int | None = None
    divisible = False

    def __post_init__(self) -> None:
        check_count(self.size, "size")

    def _share(self, draws: Draws, scores: Array) -> float:
        name = type(self).__name__
        return subset_size(self.size, draws.n_units, scores.shape[1], name) / draws.n_units


class Moon(_Subsampled):
    """The m-out-of-n bootstrap. Its spread, √(n / m) standard errors, is rescaled to τ.

    Parameters
    ----------
    size : int
        Units in a subset. By default n^0.7, up to 16,000.

    Examples
    --------
    >>> de.select("rain ~ .", data, bootstrap=de.Moon(size=100)).selected
    ['enso']
    """

    name = "moon"

    def perturb(self, draws: Draws, units: Array, scores: Array) -> Array:
        share = self._share(draws, scores)
        picked = _sum_picks(draws, units, scores, share, lambda bits: np.ones(len(bits)))
        return (picked - share * scores.sum(axis=0)) / np.sqrt(share)


class SDB(_Subsampled):
    """The subsampled double bootstrap: each replicate reweights a subset of its own.

    Parameters
    ----------
    size : int
        Units in a subset. By default n^0.7, up to 16,000.

    Examples
    --------
    >>> de.select("rain ~ .", data, bootstrap=de.SDB(size=100)).selected
    ['enso']
    """

    name = "sdb"

    def perturb(self, draws: Draws, units: Array, scores: Array) -> Array:
        share, table = self._share(draws, scores), gamma_table(1.0)
        picked = _sum_picks(draws, units, scores, share, lambda b: table[b.astype(np.uint16)])
        return picked / np.sqrt(share)


def _sum_picks(
    draws: Draws, units: Array, scores: Array, share: float, weigh: Callable[[Array], Array]
) -> Array:
    """Each unit draws how many replicates pick it, and then which, at the cost of the picks."""
    count = len(draws.replicates)
    expected = count * share
    cumulative = special.pdtr(np.arange(int(expected + 10 * expected**0.5 + 20)), expected)
    keys = unit_keys(units, draws.seed, "picks")
    picks = np.searchsorted(cumulative, uniform(keys))
    total = np.zeros((count, scores.shape[1]))
    size = max(1, int(_PICKS_AT_ONCE / expected))
    for start in range(0, len(keys), size):
        rows = slice(start, start + size)
        ends = np.append(0, np.cumsum(picks[rows]))
        index = np.arange(ends[-1]) - np.repeat(ends[:-1], picks[rows])
        bits = words(np.repeat(keys[rows], picks[rows]), index)
        replicate = ((bits >> np.uint64(32)) * np.uint64(count)) >> np.uint64(32)
        layout = (weigh(bits), replicate.astype(np.int64), ends)
        total += sparse.csc_array(layout, shape=(count, len(ends) - 1)) @ scores[rows]
    return total
