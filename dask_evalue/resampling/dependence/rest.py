"""The covariance of what the means leave, from its sums at each time or in each cell."""

import numpy as np
from scipy import fft

from dask_evalue.arrays import Array
from dask_evalue.resampling.dependence.parts import Part

FEWEST_COSINES = 6
MOST_RUNS = 1024  # of times; only slow cosines count, so finer ones are summed together


def over_time(scores: Array, contrasts: Array, least: int) -> Part:
    """The slowest cosines' mean square: the estimator of Lazarus, Lewis, Stock and Watson (2018),
    whose t statistics have as many degrees of freedom as there are cosines. Time is the last axis.

    Each stands for a run of times, of twice Andrews's (1991) length for the most persistent
    coefficient, since a test needs less bias than an estimate does.
    """
    count, series = scores.shape[-1], contrasts.mT @ scores
    squares = np.vecdot(series, series)
    live = squares > 1e-18 * squares.sum(axis=-1, keepdims=True)
    lagged = np.vecdot(series[..., 1:], series[..., :-1]) / np.where(live, squares, np.inf)
    r = np.clip(lagged.max(axis=-1, initial=0, keepdims=True) + count**-0.5, 0, 0.999)
    length = 2 * (2 * r / (1 - r**2)) ** (2 / 3) * count ** (1 / 3)
    n_cosines = np.minimum(np.maximum(count // length, max(FEWEST_COSINES, least)), count - 1)
    waves = fft.dct(scores, norm="ortho")[..., 1 : int(n_cosines.max()) + 1]
    waves = waves * (np.arange(waves.shape[-1]) < n_cosines)[..., None, :]
    return Part(waves @ waves.mT * (count / n_cosines)[..., None], n_cosines + 0 * squares)


def over_cells(scores: Array, contrasts: Array) -> Part:
    """A sandwich with the cells as clusters."""
    count = len(scores)
    return Part(scores.T @ scores * count / (count - 1), np.full(contrasts.shape[1], count - 1.0))
