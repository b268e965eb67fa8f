"""The times' means and the rest, and the shares of the scores' covariance that they make."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_evalue.arrays import Array, runs
from dask_evalue.resampling.dependence.centred import N_BINS
from dask_evalue.resampling.dependence.means import Means, Part
from dask_evalue.resampling.dependence.stations import MOST_UNITS
from dask_evalue.resampling.dependence.sums import Sums


@dataclass(frozen=True)
class Times:
    """If the times are many, the units whose means are modelled are equal spans of them."""

    sums: Sums
    whiten: Array

    def __len__(self) -> int:
        return len(self.bins)

    @property
    def bins(self) -> Array:
        return self.sums["count"].keys

    @cached_property
    def shares(self) -> Array:
        """How far through the record each time is."""
        return self.sums["share"].values / self.sums["count"].values

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        """The units' positions, and each time's unit."""
        if len(self) <= MOST_UNITS:
            return self.shares.round(9), np.arange(len(self))
        spans, units = np.unique(self.bins * MOST_UNITS // (N_BINS + 1), return_inverse=True)
        return spans / MOST_UNITS, units

    @cached_property
    def _by_time(self) -> dict[str, Array]:
        names = self.sums.keys() - {"count", "share", "series"}
        sums = {name: self.sums[name].values for name in names}
        sums = {name: own @ self.whiten if own.ndim == 2 else own for name, own in sums.items()}
        return {"X": sums["influence"], "remainder": sums["residual"]} | sums  # unless mixed

    @cached_property
    def _by_unit(self) -> dict[str, Array]:
        starts = runs(self._units[1])[0]
        return {name: np.add.reduceat(own, starts) for name, own in self._by_time.items()}

    @cached_property
    def _weight(self) -> Array:
        return np.maximum(self._by_unit["weight"], 1e-300)

    def part(self, contrasts: Array, dispersion: float) -> Part:
        residual, X, influence = (self._by_unit[n] for n in ("residual", "X", "influence"))
        means = Means(self._units[0], self._weight, residual, X, influence, dispersion)
        return means.part(self._by_unit["raw"], contrasts)

    def rest(self) -> Array:
        """Each time's score, from columns and residuals that have lost their unit's means too."""
        units = self._units[1]
        x = (self._by_unit["influence"] / self._weight[:, None])[units]
        e = (self._by_unit["remainder"] / self._weight)[units, None]
        weight, residual = self._by_time["weight"][:, None], self._by_time["remainder"][:, None]
        return self._by_time["score"] - e * self._by_time["influence"] - x * (residual - e * weight)

    def counted_twice(self) -> Array:
        """Per unit of dispersion, the white noise that the stations' means have counted too."""
        raw, centred = (
            self._by_unit[n] / self._weight[:, None] ** 0.5 for n in ("raw", "influence")
        )
        return raw.T @ raw - centred.T @ centred
