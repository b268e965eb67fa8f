"""The times' means and the rest, and the shares of the scores' covariance that they make."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_evalue.arrays import Array, run_starts
from dask_evalue.resampling.dependence.means import MOST_UNITS, Means, in_time
from dask_evalue.resampling.dependence.parts import Part
from dask_evalue.resampling.dependence.rest import MOST_RUNS
from dask_evalue.resampling.dependence.sums import Sums


@dataclass(frozen=True)
class Times:
    """Times count in their order, with any gaps closed up (Datta and Du 2012). If they are many,
    the units whose means are modelled are equal runs of them.
    """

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
    def _by_time(self) -> dict[str, Array]:
        names = self.sums.keys() - {"count", "share", "series"}
        sums = _in_runs({name: self.sums[name].values for name in names}, MOST_RUNS)
        sums = {name: own @ self.whiten if own.ndim == 2 else own for name, own in sums.items()}
        return {"X": sums["influence"], "remainder": sums["residual"]} | sums  # unless mixed

    @cached_property
    def _by_unit(self) -> dict[str, Array]:
        return _in_runs(self._by_time, MOST_UNITS)

    @cached_property
    def _weight(self) -> Array:
        return np.maximum(self._by_unit["weight"], 1e-300)

    def part(self, contrasts: Array, dispersion: float) -> Part:
        residual, X, influence = (self._by_unit[n] for n in ("residual", "X", "influence"))
        means = Means(in_time(len(X)), self._weight, residual, X, influence, dispersion)
        return means.part(self._by_unit["raw"], contrasts)

    def rest(self) -> Array:
        """Each time's score, from columns and residuals that have lost their unit's means too."""
        count = len(self._by_time["weight"])
        units = np.arange(count) * len(self._weight) // count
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


def _in_runs(sums: dict[str, Array], most: int) -> dict[str, Array]:
    starts = run_starts(len(sums["weight"]), min(len(sums["weight"]), most))
    return {name: np.add.reduceat(own, starts) for name, own in sums.items()}
