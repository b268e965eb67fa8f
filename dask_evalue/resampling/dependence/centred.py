"""The sums over rows, less their stations' means: by time, or by cell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dask_evalue.arrays import Array, runs
from dask_evalue.block import Block, GroupSums
from dask_evalue.resampling.dependence.sums import Residuals, Span, Sums, Working, locate

N_BINS = 4096  # of time; any finer times are summed together
FINE_BINS = 2**20  # the same for one series, unless it has more rows than
LONGEST_SERIES = 2**17


@dataclass(frozen=True)
class _Scattered:
    """Adds up rows by an index, whatever their order."""

    index: Array
    size: int
    stations: Array

    def total(self, factor: Array) -> Array:
        return np.bincount(self.index, factor, self.size)

    def of_columns(self, factor: Array, X: Array) -> Array:
        return np.array([self.total(factor * column) for column in X.T]).reshape(-1, self.size).T

    def of_stations(self, factor: Array, values: Array) -> Array:
        where = (self.index, self.stations)
        return sparse.coo_array((factor, where), (self.size, len(values))) @ values


@dataclass(frozen=True)
class _Rectangle:
    """The same by time, several times faster, if station after station has the same times."""

    size: int
    stations: Array

    def total(self, factor: Array) -> Array:
        return factor.reshape(-1, self.size).sum(axis=0)

    def of_columns(self, factor: Array, X: Array) -> Array:
        factor = factor.reshape(-1, self.size)
        columns = X.T.reshape(X.shape[1], *factor.shape)
        if (factor == factor[:, :1]).all():
            return (factor[:, 0].copy() @ columns).T
        return np.einsum("st,kst->kt", factor, columns).T

    def of_stations(self, factor: Array, values: Array) -> Array:
        return factor.reshape(-1, self.size).T @ values[self.stations[:: self.size]]


@dataclass(frozen=True)
class Centred:
    residuals: Residuals
    span: Span | None
    keys: Array | None  # of the stations; None if there is only one
    means: Working  # by station; zero for a station of one row
    cells: Array
    watched: Array  # a few stations, whose own series show the memory and the range

    @property
    def n_bins(self) -> int:
        short = self.keys is None and self.residuals.estimate.basis.count <= LONGEST_SERIES
        return FINE_BINS if short else N_BINS

    @classmethod
    def of_one_station(cls, residuals: Residuals, span: Span | None) -> "Centred":
        zero = np.zeros(1, dtype=int)
        return cls(residuals, span, None, Working(*[np.zeros(1)] * 5), zero, zero)

    def by_time(self, block: Block) -> Sums:
        assert self.span is not None and block.time is not None
        stations, time = self._stations(block), block.time
        lengths = runs(stations)[1]
        adder: _Rectangle | _Scattered
        if (lengths == lengths[0]).all() and (
            time.reshape(-1, lengths[0]) == time[: lengths[0]]
        ).all():
            share = self.span.share(time[: lengths[0]])
            adder, bins = _Rectangle(lengths[0], stations), self.bins(share)
            totals = {"count": np.full(len(bins), len(lengths)), "share": share * len(lengths)}
        else:
            share = self.span.share(time)
            counts = np.bincount(own := self.bins(share))
            bins = np.flatnonzero(counts)
            adder = _Scattered((np.cumsum(counts > 0) - 1)[own], len(bins), stations)
            totals = {"count": counts[bins], "share": adder.total(share)}
        rows, residual = self._rows(block, stations)
        sums = self._sums(rows, residual, adder) | totals
        found = {name: GroupSums.of(bins, values) for name, values in sums.items()}
        series = self._series(time, stations, residual)
        return found | {"series": series} if series else found

    def series(self, block: Block) -> GroupSums | None:
        """That part of `by_time` alone."""
        stations = self._stations(block)
        return self._series(block.time, stations, self._rows(block, stations)[1])

    def by_cell(self, block: Block) -> Array:
        stations = self._stations(block)
        adder = _Scattered(self.cells[stations], self.cells.max() + 1, stations)
        return self._sums(*self._rows(block, stations), adder)["score"]

    @cached_property
    def _is_watched(self) -> Array:
        return np.isin(np.arange(len(self.cells)), self.watched)

    @cached_property
    def _rank(self) -> Array:
        return np.cumsum(self._is_watched) - 1

    def _stations(self, block: Block) -> Array:
        if self.keys is None or block.station is None:
            return np.zeros(len(block), dtype=int)
        return locate(self.keys, block.station)

    def _series(self, time: Array | None, stations: Array, residual: Array) -> GroupSums | None:
        assert self.span is not None and time is not None
        seen = np.flatnonzero(self._is_watched[stations])
        keys = self._rank[stations[seen]] * (self.n_bins + 1) + self.bins(
            self.span.share(time[seen])
        )
        return GroupSums.of(keys, residual[seen]) if len(seen) else None

    def _rows(self, block: Block, stations: Array) -> tuple[Working, Array]:
        """With each row's residual less its station's mean."""
        rows = self.residuals(block)
        mean = self.means.residual.take(stations, mode="clip") * rows.weight
        return rows, np.subtract(rows.residual, mean, out=mean)

    def _sums(
        self, rows: Working, residual: Array, adder: _Rectangle | _Scattered
    ) -> dict[str, Array]:
        means, stations, mixed = self.means, adder.stations, rows.influence is not rows.X
        remainder = rows.remainder - rows.weight * means.remainder[stations] if mixed else residual
        sums = {"weight": adder.total(rows.weight), "residual": adder.total(residual)}

        def total(factor: Array, name: str, X: Array, centres: Array) -> tuple[Array, Array]:
            raw = self.residuals.in_coordinates(adder.of_columns(factor, X), sums[name])
            return raw, raw if self.keys is None else raw - adder.of_stations(factor, centres)

        sums["raw"], sums["influence"] = total(
            rows.weight, "weight", rows.influence, means.influence
        )
        sums["score"] = total(remainder, "residual", rows.influence, means.influence)[1]
        if mixed:
            sums["X"] = total(rows.weight, "weight", rows.X, means.X)[1]
            sums["remainder"] = adder.total(remainder)
        return sums

    def bins(self, share: Array) -> Array:
        return (share * self.n_bins).astype(int)
