"""How long and how far residuals stay correlated, from the series of a few stations."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import pdist

from dask_evalue.arrays import Array
from dask_evalue.block import GroupSums
from dask_evalue.resampling.dependence.centred import N_BINS


@dataclass(frozen=True)
class Reach:
    step: float = 0.0  # of time
    memory: float | None = None  # in steps
    range: float | None = None  # in km
    evidence: tuple[float, ...] = ()  # the Bayes factor for any memory, if there is a time


@dataclass(frozen=True)
class Series:
    values: Array  # by station and time, with zero in gaps

    @classmethod
    def of(cls, sums: GroupSums | None, bins: Array, n_stations: int) -> "Series":
        values = np.zeros((n_stations, len(bins)))
        if sums is not None:
            stations, own = np.divmod(sums.keys, N_BINS + 1)
            values[stations, np.searchsorted(bins, own)] = sums.values
        return cls(values / np.maximum(np.linalg.norm(values, axis=1), 1e-300)[:, None])

    def persistence(self) -> tuple[float, float]:
        """The correlation from one time to the next, and the Bayes factor for its being anywhere
        from 0 to 1 rather than 0.
        """
        before, after = self.values[:, :-1], self.values[:, 1:]
        products = before * after
        size = np.sum((before**2 + after**2) * (products != 0)) / 2
        if not size:
            return 0.0, 1.0
        r, error = products.sum() / size, np.linalg.norm(products) / size
        z = r / error
        log_factor = z**2 / 2 + special.log_ndtr(z) + np.log(error * np.sqrt(2 * np.pi))
        return float(r), float(np.exp(min(log_factor, 50)))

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
