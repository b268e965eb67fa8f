"""Parts of the rows that tell as little as they can about each other."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block
from dask_evalue.formula.distribution import Distribution
from dask_evalue.procedure.passes import Passes
from dask_evalue.resampling.dependence.stations import Stations
from dask_evalue.resampling.dependence.sums import station_sums
from dask_evalue.resampling.streams import uniform, unit_keys


@dataclass(frozen=True)
class Folds:
    """A fold is a period within a region, and its complement shares neither with it. With no time
    and no stations, whole units are dealt at random.
    """

    count: int
    seed: int
    factor: int | None  # the random factor whose levels are the units
    edges: Array | None = None  # between periods
    regions: tuple[Array, Array] | None = None  # the stations' keys, and each one's region

    @classmethod
    def along_axes(cls, rows: Passes, count: int, seed: int, factor: int | None) -> "Folds":
        times, sums = rows.columns(np.empty(0, dtype=int)).total("folds", _axes)
        edges, regions = None, None
        if times is not None and len(times.values) >= count:
            edges = np.quantile(times.sample(), np.arange(1, count) / count, method="lower")
        if sums is not None and len(stations := Stations(sums)) >= 2 * count:
            regions = stations.keys, stations.cells * count // (stations.cells.max() + 1)
        return cls(count, seed, factor, edges, regions)

    def split(self, rows: Passes, fold: int) -> tuple[Passes, Passes]:
        """The complement, and the fold."""
        complement, own = (partial(self._take, fold, inside) for inside in (False, True))
        return rows.through(complement), rows.through(own)

    def _take(self, fold: int, inside: bool, block: Block) -> Block:
        labels = []
        if self.edges is not None and block.time is not None:
            labels.append(np.searchsorted(self.edges, block.time))
        if self.regions is not None and block.station is not None:
            labels.append(self.regions[1][np.searchsorted(self.regions[0], block.station)])
        if not labels:
            units = block.units if self.factor is None else block.random[self.factor].keys
            labels.append((uniform(unit_keys(units, self.seed, "folds")) * self.count).astype(int))
        return block.take(((np.array(labels) == fold) == inside).all(axis=0))


def _axes(block: Block) -> tuple[Distribution | None, dict | None]:
    return None if block.time is None else Distribution.of(block.time), station_sums(None, block)
