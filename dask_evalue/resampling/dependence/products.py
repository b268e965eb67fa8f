"""The sums by time, gathered before a least-squares fit, which spares them a pass of their own.

A residual less its station's mean is linear in [X y] less theirs. So all that the sums need is the
products of those at each time, which a block can give if it holds whole stations.
"""

from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.arrays import Array, merge_all, runs
from dask_evalue.block import Block, GroupSums
from dask_evalue.models.moments import Moments
from dask_evalue.resampling.dependence.centred import N_BINS, Centred
from dask_evalue.resampling.dependence.stations import MOST_WATCHED
from dask_evalue.resampling.dependence.sums import Sums
from dask_evalue.resampling.streams import uniform, unit_keys

MOST_VALUES = 2**22  # of the products, and of the drawn stations' rows
_TILE_VALUES = 2**18
_SPARSEST = 4  # times by stations, over the rows; which bounds the work spent on gaps


def lots(stations: Array) -> Array:
    return uniform(unit_keys(stations, 0, "watched"))


def lowest(lots: Array, share: float) -> Array:
    """The stations that are drawn: few enough to watch, and no more than their share."""
    return np.argsort(lots)[: min(np.sum(lots < share), MOST_WATCHED)]


@dataclass(frozen=True)
class Products:
    """At each time: the count, the sum of X, and a triangle of the products of [1 X y]."""

    by_time: GroupSums | None = None  # None once any block has been unfit to give them
    n_stations: int = 0  # counted anew in each block, so that a split station shows
    drawn: tuple[tuple[float, Block], ...] = ()  # the stations to watch, by their lots

    @classmethod
    def of(cls, share: float, block: Block, stations: Sums | None) -> "Products":
        if stations is None or block.time is None or block.station is None:
            return cls()
        keys, (starts, lengths) = stations["count"].keys, runs(block.station)
        if len(starts) > len(keys) or lengths.min() == 1:
            return cls()
        index, times = _numbered(block.time)
        width, shape = block.X.shape[1], (len(keys), len(times))
        n_sums = 1 + width + (width + 2) * (width + 3) // 2
        sparse = len(times) * len(keys) > _SPARSEST * len(block)
        if sparse or np.isnan(times[-1]) or len(times) * n_sums > MOST_VALUES:
            return cls()
        places = index + np.repeat(
            np.searchsorted(keys, block.station[starts]) * len(times), lengths
        )
        rows, roots = np.zeros(shape, dtype=int), np.zeros(shape)
        rows.ravel()[places] = np.arange(len(block))
        roots.ravel()[places] = 1 if block.weights is None else np.sqrt(block.weights)
        if np.count_nonzero(roots) < len(block):  # a station has some time twice
            return cls()

        sums = _by_time(block, rows, roots, _means(stations))
        own, bare = lots(block.station[starts]), replace(block, lat=None, lon=None)
        drawn = [(own[i], bare.take(starts[i] + np.arange(lengths[i]))) for i in lowest(own, share)]
        return cls(GroupSums(times, sums), len(keys), tuple(drawn))

    def moments(self, stations: Sums) -> Moments:
        """Those of the same rows: the products within stations, and those between them."""
        assert self.by_time is not None
        means, weights = _means(stations), stations["weight"].values
        count, _, within = _unpacked(self.by_time.values.sum(axis=0)[None], means.shape[1] - 1)
        shift = np.average(means - means[0], axis=0, weights=weights)
        apart = means - means[0] - shift
        gram = within[0, 1:, 1:] + apart.T @ (apart * weights[:, None])
        return Moments(int(count[0]), weights.sum(), means[0], shift, gram)

    def merge(self, other: "Products") -> "Products":
        if self.by_time is None or other.by_time is None:
            return Products()
        by_time = self.by_time.merge(other.by_time)
        if by_time.values.size > MOST_VALUES:
            return Products()
        drawn = sorted(self.drawn + other.drawn, key=itemgetter(0))[:MOST_WATCHED]
        return Products(by_time, self.n_stations + other.n_stations, tuple(drawn))

    def after_fit(self, centred: Centred) -> Sums | None:
        """The total of `centred.by_time`, if the blocks could give it. It must watch no station
        that was not drawn.
        """
        if not (self.by_time and self.drawn and centred.span):
            return None
        if self.n_stations != len(centred.cells):
            return None
        estimate, width = centred.residuals.estimate, self.drawn[0][1].X.shape[1]
        basis, combination = estimate.basis, np.append(np.zeros(width + 1), 1)
        combination[1 + basis.columns] = -basis.coefficients(estimate.theta)[basis.intercept :]
        count, raw, products = _unpacked(self.by_time.values, width)
        weight, with_residual = products[:, 0, 0], products @ combination
        share = centred.span.share(self.by_time.keys)
        sums = {
            "count": count,
            "share": count * share,
            "weight": weight,
            "residual": with_residual[:, 0],
            "raw": basis.transform_sums(raw, weight),
            "influence": basis.transform_sums(products[:, 0, 1:-1], 0 * weight),
            "score": basis.transform_sums(with_residual[:, 1:-1], 0 * weight),
        }
        found = {name: GroupSums.of(centred.bins(share), own) for name, own in sums.items()}
        series: list[Any] = [centred.series(rows) for _, rows in self.drawn]
        return found | {"series": merge_all(*sorted(series, key=lambda own: own.keys[0]))}


def _means(stations: Sums) -> Array:
    totals = np.column_stack([stations["X"].values, stations["residual"].values])
    return totals / stations["weight"].values[:, None]


def _unpacked(sums: Array, width: int) -> tuple[Array, Array, Array]:
    places = np.zeros((width + 2, width + 2), dtype=int)
    places[np.triu_indices(width + 2)] = np.arange(1 + width, sums.shape[1])
    return sums[:, 0], sums[:, 1 : 1 + width], sums[:, np.maximum(places, places.T)]


def _numbered(time: Array) -> tuple[Array, Array]:
    """Each row's place among the sorted times. Their bits hash several times faster."""
    codes, bits = pd.factorize(np.ascontiguousarray(time).view(np.int64), size_hint=N_BINS)
    times, places = np.unique(bits.view(float), return_inverse=True)
    return places[codes], times


def _by_time(block: Block, rows: Array, roots: Array, means: Array) -> Array:
    """`rows` and the roots of their weights are by station and time. A gap weighs nothing."""
    columns = [np.ascontiguousarray(own, float) for own in (*block.X.T, block.target)]
    size, centres, parts = len(columns) + 1, means.T.copy(), []
    step, upper = max(1, _TILE_VALUES // (size * len(means))), np.triu_indices(size)
    for start in range(0, rows.shape[1], step):
        own, root = rows[:, start : start + step].copy(), roots[:, start : start + step].T.copy()
        z = np.empty((size, *root.shape))
        z[0] = root
        for column, centre, plane in zip(columns, centres, z[1:], strict=True):
            plane[:] = column.take(own, mode="clip").T
            plane -= centre
            plane *= root
        products = z.transpose(1, 0, 2) @ z.transpose(1, 2, 0)
        raw = products[:, 0, 1:-1] + root**2 @ means[:, :-1]
        parts.append(np.column_stack([np.sum(root > 0, axis=1), raw, products[:, *upper]]))
    return np.concatenate(parts)
