"""Look for dependence in time and space, and widen the cloud by what the units have missed."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dask_evalue.arrays import Array, positive_part, variances
from dask_evalue.block import Block
from dask_evalue.models.linear import Linear
from dask_evalue.models.mixed.model import Mixed
from dask_evalue.models.moments import Moments
from dask_evalue.models.protocol import Estimate
from dask_evalue.procedure.one_pass import drawn_stations
from dask_evalue.procedure.passes import Sums
from dask_evalue.procedure.problem import AxisSums, FullFit
from dask_evalue.resampling.dependence import rest
from dask_evalue.resampling.dependence.centred import Centred
from dask_evalue.resampling.dependence.parts import Part, weigh
from dask_evalue.resampling.dependence.products import Products
from dask_evalue.resampling.dependence.reach import Reach, Series, memory_of, persistence
from dask_evalue.resampling.dependence.stations import Stations
from dask_evalue.resampling.dependence.sums import (
    Residuals,
    Span,
    after_fit,
    station_sums,
)
from dask_evalue.resampling.dependence.times import Times
from dask_evalue.selection import thresholds


@dataclass(frozen=True)
class Dependence:
    """Matrices are in whitened coordinates. Vectors are by coefficient of the full model."""

    found: bool
    possible: bool  # too little is known to rule out a material inflation
    excess: Array  # what dependence adds to the units' own covariance
    inflation: Array  # of each variance
    freedom: Array
    sandwich_freedom: Array  # the part of `freedom` that a test of several columns must pay for
    station_share: Array  # of each variance
    within_stations: Array  # the share of each coefficient's information
    n_times: int
    n_stations: int
    reach: Reach

    @property
    def matters(self) -> bool:
        return self.found or self.possible


@dataclass(frozen=True)
class Search:
    """The stations' means are known, and the rows are still to be summed about them. A model with
    several linear predictors has a residual for each, and so several of both.
    """

    full: FullFit
    estimate: Estimate
    stations: list[Stations]  # none if there is only one station
    centred: list[Centred]

    @classmethod
    def start(cls, full: FullFit, estimate: Estimate) -> "Search | None":
        """None if there is no more than one time, and one station."""
        span, sums = full.axes.span, full.axes.by_station
        span = span if span and span.last > span.first else None
        several = sums is not None and len(sums["count"].keys) > 1
        if not (span or several) or not estimate.basis.size:
            return None
        modes = full.model.modes(estimate) if isinstance(full.model, Mixed) else ()
        strands = Residuals.all_of(estimate, modes)
        if not (sums and several):
            return cls(full, estimate, [], [Centred.of_one_station(own, span) for own in strands])
        if type(full.model) is Linear:
            totals = [after_fit(sums, estimate)]
        else:
            each = partial(_each, [partial(station_sums, own) for own in strands])
            totals = full.rows.total("stations", each, bulky=True)
        stations = list(map(Stations, totals))
        watched = drawn_stations(full)
        centred = [s.centred(r, span, watched) for s, r in zip(stations, strands, strict=True)]
        return cls(full, estimate, stations, centred)

    @property
    def sums(self) -> Sums:
        """To take along on the next pass over the rows."""
        return partial(_each, [own.by_time if own.span else own.by_cell for own in self.centred])

    def finish(self, sums: Any, ordinary: Array, freedom: float) -> Dependence:
        """`sums` is their total, if a pass gave it. `ordinary` is the units' own covariance."""
        estimate, stations, contrasts = self.estimate, self.stations, self.estimate.contrasts
        whiten, base = estimate.inverse_root, variances(ordinary, contrasts)
        sums = self._total() if sums is None else sums
        times = [Times(own, whiten) for own in sums] if self.centred[0].span else []

        spatial = [own.parts(whiten, contrasts, estimate.dispersion) for own in stations]
        modelled = [parts[0] for parts in spatial]
        modelled += [own.part(contrasts, estimate.dispersion) for own in times]
        sandwiches = [*(p for parts in spatial for p in parts[1:]), self._rest(sums, times, base)]
        twice = np.zeros_like(ordinary) + sum(own.counted_twice() for own in times)
        twice += sum(own.counted_twice(whiten) for own in stations if times)
        reach = self._reach(times, modelled[: len(stations)])
        # Means that the fit used up leave one degree, except to the factor that did so.
        used_up = 1.0 * (self.full.widths <= len(self.full.problem.naming.suffixes))
        twice *= estimate.dispersion
        total = weigh(
            modelled, sandwiches, twice, ordinary, contrasts, freedom, used_up, [*reach.evidence]
        )
        # With two axes, each one's rows show whether the other's means are more than noise.
        replicated = times and stations and not stations[0].alone.all()
        doubt = total.doubt[estimate.basis.intercept :]
        between = sum((variances(own.information(whiten), contrasts) for own in stations), 0 * base)
        return Dependence(
            found=bool(total.evidence > thresholds.EVIDENCE),
            possible=not replicated and bool((doubt > thresholds.MATERIAL).any()),
            excess=(excess := positive_part(total.surplus)),
            inflation=1 + variances(excess, contrasts) / base,
            freedom=total.freedom,
            sandwich_freedom=1 / np.maximum(total.costs[len(modelled) :].sum(axis=0), 1e-12),
            station_share=total.shares[: len(stations)].sum(axis=0),
            within_stations=1 - between,
            n_times=len(times[0]) if times else 0,
            n_stations=len(stations[0]) if stations else 0,
            reach=reach,
        )

    def _total(self) -> Any:
        products, known = self.full.axes.products, drawn_stations(self.full) is not None
        if products and known and (sums := products.after_fit(self.centred[0])):
            return (sums,)
        return self.full.rows.total("dependence", self.sums)

    def _rest(self, sums: Any, times: list[Times], base: Array) -> Part:
        """Over time, unless the times are too few and the stations more."""
        contrasts = self.estimate.contrasts
        if times and len(times[0]) > min(
            [rest.FEWEST_COSINES * bool(self.stations), *map(len, self.stations)]
        ):
            scores = np.sum([own.rest() for own in times], axis=0)
            affected = variances(scores.T @ scores, contrasts) > 0.1 * base
            # A term of several columns needs more cosines than columns.
            return rest.over_time(
                scores.T, contrasts, 2 * self.full.widths[affected].max(initial=1)
            )
        if times:
            each = partial(_each, [own.by_cell for own in self.centred])
            sums = self.full.rows.total("dependence", each)
        return rest.over_cells(sum(sums) @ self.estimate.inverse_root, contrasts)

    def _reach(self, strands: list[Times], spatial: list[Part]) -> Reach:
        """Of the first residual."""
        times, stations = next(iter(strands), None), next(iter(self.stations), None)
        span, watched, n_bins = (getattr(self.centred[0], n) for n in ("span", "watched", "n_bins"))
        located = spatial and (spatial[0].evidence or 0) > thresholds.EVIDENCE
        of_means = float(spatial[0].range) if located else None
        if not (times and span):
            return Reach(range=of_means)
        series = Series.of(times.sums.get("series"), times.bins, n_bins, len(watched))
        r, evidence = persistence(series.values)
        return Reach(
            step=float(np.median(np.diff(times.shares)) * (span.last - span.first)),
            memory=float(memory_of(r, evidence, len(times))),
            range=(series.range(stations.points[watched]) if stations else None) or of_means,
            evidence=(evidence,),
        )


def _each(functions: list[Sums], block: Block) -> tuple[Any, ...]:
    return tuple(sums(block) for sums in functions)


def first_sums(share: float | None, block: Block) -> tuple[Moments, AxisSums]:
    """With a `share` of the stations to keep, the first pass tries to be the only one."""
    sums = station_sums(None, block)
    products = Products.of(share, block, sums) if share else None
    known = products.moments(sums) if sums and products and products.by_time else None
    return known or Moments.of(block), AxisSums(Span.of(block), sums, products)
