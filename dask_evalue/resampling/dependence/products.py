"""The sums by time, gathered before a least-squares fit, which spares them a pass of their own.

A residual less its station's mean is linear in [X y] less theirs. So all that the sums need is the
products of those at each time, which a block can give if it holds whole stations, in order of time.
"""

from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
import pandas as pd

from dask_evalue.arrays import Array, merge_all, runs
from dask_evalue.block import Block, GroupSums
from dask_evalue.compiling import compiled
from dask_evalue.models.moments import Moments
from dask_evalue.resampling.dependence.centred import Centred
from dask_evalue.resampling.dependence.stations import MOST_WATCHED
from dask_evalue.resampling.dependence.sums import Sums
from dask_evalue.resampling.streams import uniform, unit_keys

MOST_VALUES = 2**22  # of the products, and of the drawn stations' rows
_TILE = 1024  # times, so that their sums stay in the processor's cache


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
        width = block.X.shape[1]
        shape = 1 + width + (width + 2) * (width + 3) // 2, len(times)
        rising = index[1:] > index[:-1]
        rising[starts[1:] - 1] = True
        if np.isnan(times[-1]) or not rising.all() or shape[0] * shape[1] > MOST_VALUES:
            return cls()

        means = _means(stations)[np.searchsorted(keys, block.station[starts])]
        rows = block.X.T, block.target, block.weighted(np.ones(len(block)))
        X, y, weights = (np.ascontiguousarray(own, float) for own in rows)
        _add_products(
            X, y, weights, index, starts.copy(), starts + lengths, means, sums := np.zeros(shape)
        )
        own, bare = lots(block.station[starts]), replace(block, lat=None, lon=None)
        drawn = [(own[i], bare.take(starts[i] + np.arange(lengths[i]))) for i in lowest(own, share)]
        return cls(GroupSums(times, sums.T), len(keys), tuple(drawn))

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
        return found | {"series": merge_all(*(centred.series(rows) for _, rows in self.drawn))}


def _means(stations: Sums) -> Array:
    totals = np.column_stack([stations["X"].values, stations["residual"].values])
    return totals / stations["weight"].values[:, None]


def _unpacked(sums: Array, width: int) -> tuple[Array, Array, Array]:
    places = np.zeros((width + 2, width + 2), dtype=int)
    places[np.triu_indices(width + 2)] = np.arange(1 + width, sums.shape[1])
    return sums[:, 0], sums[:, 1 : 1 + width], sums[:, np.maximum(places, places.T)]


def _numbered(time: Array) -> tuple[Array, Array]:
    """Each row's place among the sorted times. Their bits hash several times faster."""
    codes, bits = pd.factorize(np.ascontiguousarray(time).view(np.int64), size_hint=4 * _TILE)
    times, places = np.unique(bits.view(float), return_inverse=True)
    return places[codes], times


@compiled
def _add_products(
    X: Array,
    y: Array,
    weights: Array,
    times: Array,
    starts: Array,
    stops: Array,
    means: Array,
    sums: Array,
) -> None:
    """Each station's rows are spread over a tile of times, where gaps weigh nothing. `starts` is
    used up.
    """
    width = len(X)
    z, weight, rows = np.ones((width + 2, _TILE)), np.empty(_TILE), np.zeros(_TILE, np.uint64)
    for end in range(_TILE, sums.shape[1] + _TILE, _TILE):
        for station in range(len(starts)):
            row, mean, size = starts[station], means[station], 0
            first = times[min(row, len(times) - 1)]
            while row < stops[station] and times[row] < end:
                for gap in range(size, times[row] - first):
                    weight[gap], rows[gap] = 0, row
                size = times[row] - first + 1
                weight[size - 1], rows[size - 1] = weights[row], row
                sums[0, times[row]] += 1
                row += 1
            starts[station], place = row, 1 + width
            for i in range(width + 1 if size else 0):
                column, own = X[i] if i < width else y, z[1 + i]
                for slot in range(size):
                    own[slot] = column[rows[slot]] - mean[i]
                total = sums[1 + i, first:]
                for slot in range(size if i < width else 0):
                    total[slot] += weight[slot] * (own[slot] + mean[i])
            for i in range(width + 2 if size else 0):
                for j in range(i, width + 2):
                    a, b, total = z[i], z[j], sums[place, first:]
                    for slot in range(size):
                        total[slot] += weight[slot] * a[slot] * b[slot]
                    place += 1
