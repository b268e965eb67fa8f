"""The sums over rows that dependence is estimated from: by station, and then by time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dask_evalue.arrays import Array, runs
from dask_evalue.block import Block, GroupSums
from dask_evalue.models.protocol import Estimate

N_BINS = 4096  # of time; any finer times are summed together
Sums = dict[str, GroupSums]  # all with the same keys


class Working(NamedTuple):
    """Rows as weighted least squares sees them. The score is `influence` times `residual`."""

    weight: Array
    residual: Array  # times the weight
    X: Array
    influence: Array  # V⁻¹X in a mixed model, and otherwise X itself
    remainder: Array  # the residual less all random effects


@dataclass(frozen=True)
class Residuals:
    estimate: Estimate
    modes: tuple[Array, ...] = ()  # for each random factor: of [X residual], by level

    def __call__(self, block: Block) -> Working:
        view = replace(self.estimate, random=None).view(block)
        _, residual, _, weight = self.estimate.derivatives(view)
        if self.estimate.random is None:
            return Working(weight, residual, view.X, view.X, residual)
        influence, remainder, slopes = view.X.copy(), residual.copy(), np.zeros(len(block))
        factors = zip(self.estimate.random.keys, self.modes, block.random, strict=True)
        for known, modes, (keys, Z) in factors:
            levels = _locate(known, keys)
            for column, own in zip(Z.T, modes.transpose(1, 0, 2), strict=True):
                fitted = own[levels] * column[:, None]
                influence -= fitted[:, :-1]
                remainder -= weight * fitted[:, -1]
                # Random intercepts stay in the means, whose correlation is what the model omits.
                slopes += fitted[:, -1] * (column != 1)
        return Working(weight, residual - weight * slopes, view.X, influence, remainder)


@dataclass(frozen=True)
class Span:
    """The first time and the last."""

    first: float
    last: float

    @classmethod
    def of(cls, block: Block) -> "Span | None":
        known = None if block.time is None else block.time[np.isfinite(block.time)]
        return cls(known.min(), known.max()) if known is not None and len(known) else None

    def merge(self, other: "Span") -> "Span":
        return Span(min(self.first, other.first), max(self.last, other.last))

    def share(self, time: Array) -> Array:
        """How far each time is through the span. Rows with no time come last."""
        return np.fmin(np.maximum((time - self.first) / (self.last - self.first), 0), 1)


def station_sums(residuals: Residuals | None, block: Block) -> Sums | None:
    """Before there is a fit, the residual is the response itself, and X is as stored."""
    if block.station is None:
        return None
    if residuals is None:
        target = block.weighted(block.target)
        rows = Working(block.weighted(np.ones(len(block))), target, block.X, block.X, target)
    else:
        rows = residuals(block)
    starts, lengths = runs(block.station)

    def total(values: Array) -> Array:
        return np.add.reduceat(values, starts, dtype=float)

    sums = {"count": lengths, "weight": total(rows.weight), "residual": total(rows.residual)}
    even = residuals is None and block.weights is None
    sums["X"] = total(rows.X if even else rows.X * rows.weight[:, None])
    if rows.influence is not rows.X:
        sums["influence"] = total(rows.influence * rows.weight[:, None])
        sums["remainder"] = total(rows.remainder)
    if block.lat is not None and block.lon is not None:
        sums["place"] = np.column_stack([total(block.lat), total(block.lon)])
    return {name: GroupSums.of(block.station[starts], values) for name, values in sums.items()}


def after_fit(sums: Sums, estimate: Estimate) -> Sums:
    """Sums taken before a least-squares fit, as they would have been after it."""
    keys, weight = sums["weight"].keys, sums["weight"].values[:, None]
    X = estimate.basis.transform(Block(sums["X"].values / weight, keys, keys)) * weight
    residual = sums["residual"].values - X @ estimate.theta
    return sums | {"X": GroupSums(keys, X), "residual": GroupSums(keys, residual)}


@dataclass(frozen=True)
class Centred:
    """Rows less their stations' means, which are zero for a station of one row."""

    residuals: Residuals
    span: Span | None
    keys: Array | None  # None if there is only one station
    means: Working  # by station
    cells: Array
    watched: Array  # a few stations, whose own series show the memory and the range

    def by_time(self, block: Block) -> Sums:
        assert self.span is not None and block.time is not None
        share = self.span.share(block.time)
        bins = (share * N_BINS).astype(np.int32)
        counts = np.bincount(bins)
        present = np.flatnonzero(counts)
        index = (np.cumsum(counts > 0, dtype=np.int32) - 1)[bins]
        sums, stations, residual = self._sums(block, index, len(present))
        sums |= {"count": counts[present], "share": np.bincount(index, share)}
        seen = np.flatnonzero(self._is_watched[stations])
        keys = np.searchsorted(self.watched, stations[seen]) * (N_BINS + 1) + bins[seen]
        series = GroupSums.of(keys, residual[seen]) if len(seen) else None
        found = {name: GroupSums(present, values) for name, values in sums.items()}
        return found | ({"series": series} if series else {})

    def by_cell(self, block: Block) -> Array:
        cells = self.cells[self._stations(block)].astype(np.int32)
        return self._sums(block, cells, self.cells.max() + 1)[0]["score"]

    @cached_property
    def _is_watched(self) -> Array:
        return np.isin(np.arange(len(self.cells)), self.watched)

    def _stations(self, block: Block) -> Array:
        if self.keys is None or block.station is None:
            return np.zeros(len(block), dtype=np.int32)
        return _locate(self.keys, block.station)

    def _sums(self, block: Block, index: Array, size: int) -> tuple[dict[str, Array], Array, Array]:
        """By `index`; and each row's station and residual. Means are taken from the sums of X,
        which spares a copy of it.
        """
        rows, stations, means = self.residuals(block), self._stations(block), self.means
        mixed = rows.influence is not rows.X
        residual = rows.residual - rows.weight * means.residual[stations]
        remainder = rows.remainder - rows.weight * means.remainder[stations] if mixed else residual

        def total(factor: Array, values: Array, centres: Array) -> tuple[Array, Array]:
            raw = np.column_stack([np.bincount(index, factor * v, size) for v in values.T])
            if self.keys is None:
                return raw, raw
            by_station = sparse.coo_array((factor, (index, stations)), (size, len(centres)))
            return raw, raw - by_station @ centres

        raw, influence = total(rows.weight, rows.influence, means.influence)
        sums = {"weight": np.bincount(index, rows.weight, size), "raw": raw, "influence": influence}
        sums["residual"] = np.bincount(index, residual, size)
        sums["score"] = total(remainder, rows.influence, means.influence)[1]
        if mixed:
            sums["X"] = total(rows.weight, rows.X, means.X)[1]
            sums["remainder"] = np.bincount(index, remainder, size)
        return sums, stations, residual


def _locate(known: Array, keys: Array) -> Array:
    starts, lengths = runs(keys)
    return np.repeat(np.searchsorted(known, keys[starts]).astype(np.int32), lengths)
