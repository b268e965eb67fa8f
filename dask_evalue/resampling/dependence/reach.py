"""How long and how far residuals stay correlated, from the series of a few stations."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import pdist

from dask_evalue.arrays import Array
from dask_evalue.block import GroupSums


@dataclass(frozen=True)
class Reach:
    step: float = 0.0  # of time
    memory: float | None = None  # in steps
    range: float | None = None  # in km
    evidence: tuple[Array, ...] = ()  # the Bayes factor for any memory, if there is a time


@dataclass(frozen=True)
class Series:
    values: Array  # by station and time, with zero in gaps

    @classmethod
    def of(cls, sums: GroupSums | None, bins: Array, n_bins: int, n_stations: int) -> "Series":
        values = np.zeros((n_stations, len(bins)))
        if sums is not None:
            stations, own = np.divmod(sums.keys, n_bins + 1)
            values[stations, np.searchsorted(bins, own)] = sums.values
        return cls(values / np.maximum(np.linalg.norm(values, axis=1), 1e-300)[:, None])

    def range(self, points: Array) -> float | None:
        """The distance at which the correlation between stations has fallen to 1/e of that between
        the nearest. None if even those are not correlated.
        """
        squares, seen = self.values**2, (self.values != 0).astype(float)
        shared = squares @ seen.T
        pairs = np.triu_indices(len(points), 1)
        usable = (seen @ seen.T)[pairs] > 2
        if not usable.any() or not points.any():
            return None
        products = (self.values @ self.values.T)[pairs][usable]
        correlations = products / np.sqrt(shared * shared.T)[pairs][usable]
        distances = pdist(points)[usable]
        bands = np.array_split(np.argsort(distances), max(1, int(len(distances) ** 0.5)))
        profile = np.array([correlations[band].mean() for band in bands])
        if profile[0] < 3 / np.sqrt(len(bands[0]) * self.values.shape[1]):
            return None
        fallen = np.append(profile[:-1] < profile[0] / np.e, True).argmax()
        return float(distances[bands[fallen]].mean())


def persistence(series: Array) -> tuple[Array, Array]:
    """From series by station and time, the correlation from one time to the next, and the Bayes
    factor for its being anywhere from 0 to 1 rather than 0. Any leading axes are a batch.
    """
    squares, products = series**2, series[..., :-1] * series[..., 1:]
    size = ((squares[..., :-1] + squares[..., 1:]) * (products != 0)).sum(axis=(-2, -1)) / 2
    seen, size = size > 0, np.where(size > 0, size, 1)
    r = products.sum(axis=(-2, -1)) / size
    error = np.where(seen, np.sqrt(np.vecdot(products, products).sum(axis=-1)) / size, 1)
    z = r / error
    log_factor = z**2 / 2 + special.log_ndtr(z) + np.log(error * np.sqrt(2 * np.pi))
    return r, np.exp(np.minimum(log_factor, 50) * seen)


def memory_of(r: Array, evidence: Array, n_times: int | Array) -> Array:
    """The steps in which an autoregression's correlation falls to 1/e, or zero if there is none."""
    return -1 / np.log(np.clip(r, 1e-300, 1 - 1 / n_times)) * ((r > 0) & (evidence > 1))
