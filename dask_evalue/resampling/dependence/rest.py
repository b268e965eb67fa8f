"""The covariance of what the means leave, from its sums at each time or in each cell."""

import numpy as np
from scipy import fft

from dask_evalue.arrays import Array
from dask_evalue.resampling.dependence.means import Part

FEWEST_COSINES = 6


def over_time(scores: Array, contrasts: Array, least: int) -> Part:
    """The slowest cosines' mean square: the estimator of Lazarus, Lewis, Stock and Watson (2018),
    whose t statistics have as many degrees of freedom as there are cosines.

    Each stands for a run of times, of twice Andrews's (1991) length for the most persistent
    coefficient, since a test needs less bias than an estimate does.
    """
    count, series = len(scores), scores @ contrasts
    squares = np.einsum("tk,tk->k", series, series)
    live = squares > 1e-18 * np.einsum("ik,ik->k", contrasts, contrasts) * np.sum(scores**2)
    lagged = np.einsum("tk,tk->k", series[1:], series[:-1])[live] / squares[live]
    r = np.clip(lagged.max(initial=0) + count**-0.5, 0, 0.999)
    length = 2 * (2 * r / (1 - r**2)) ** (2 / 3) * count ** (1 / 3)
    n_cosines = min(max(int(count / length), FEWEST_COSINES, least), count - 1)
    waves = fft.dct(scores, norm="ortho", axis=0)[1 : n_cosines + 1]
    return Part(waves.T @ waves * count / n_cosines, np.full(contrasts.shape[1], float(n_cosines)))


def over_cells(scores: Array, contrasts: Array) -> Part:
    """A sandwich with the cells as clusters."""
    count = len(scores)
    return Part(scores.T @ scores * count / (count - 1), np.full(contrasts.shape[1], count - 1.0))
