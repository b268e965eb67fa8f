"""Look for dependence in time and space, and widen the cloud by what the units have missed."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dask_evalue.arrays import Array, positive_part, variances
from dask_evalue.block import Block
from dask_evalue.models.linear import Linear
from dask_evalue.models.mixed.model import Mixed
from dask_evalue.models.protocol import Estimate
from dask_evalue.procedure.passes import Sums
from dask_evalue.procedure.problem import FullFit
from dask_evalue.resampling.dependence import rest
from dask_evalue.resampling.dependence.centred import Centred
from dask_evalue.resampling.dependence.means import Part
from dask_evalue.resampling.dependence.reach import Reach, Series
from dask_evalue.resampling.dependence.stations import Stations
from dask_evalue.resampling.dependence.sums import (
    Residuals,
    Span,
    after_fit,
    station_sums,
)
from dask_evalue.resampling.dependence.times import Times
from dask_evalue.selection import thresholds

_RATIOS = np.geomspace(1.25, 1000, 30)  # by which dependence might inflate a variance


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
    """The stations' means are known, and the rows are still to be summed about them."""

    full: FullFit
    estimate: Estimate
    stations: Stations | None
    centred: Centred

    @classmethod
    def start(cls, full: FullFit, estimate: Estimate) -> "Search | None":
        """None if there is no more than one time, and one station."""
        span, sums = full.axes
        span = span if span and span.last > span.first else None
        if not (span or (sums and len(sums["count"].keys) > 1)) or not estimate.basis.size:
            return None
        modes = full.model.modes(estimate) if isinstance(full.model, Mixed) else ()
        residuals = Residuals(estimate, modes)
        if not sums or len(sums["count"].keys) == 1:
            return cls(full, estimate, None, Centred.of_one_station(residuals, span))
        if type(full.model) is Linear:
            sums = after_fit(sums, estimate)
        else:
            sums = full.rows.total("stations", partial(station_sums, residuals), bulky=True)
        stations = Stations(sums)
        return cls(full, estimate, stations, stations.centred(residuals, span))

    @property
    def sums(self) -> Sums:
        """To take along on the next pass over the rows."""
        return self.centred.by_time if self.centred.span else self.centred.by_cell

    def finish(self, sums: Any, ordinary: Array, freedom: float) -> Dependence:
        """`sums` is their total, if a pass gave it. `ordinary` is the units' own covariance."""
        estimate, stations, contrasts = self.estimate, self.stations, self.estimate.contrasts
        whiten, base = estimate.inverse_root, variances(ordinary, contrasts)
        sums = self.full.rows.total("dependence", self.sums) if sums is None else sums
        times = Times(sums, whiten) if self.centred.span else None

        spatial = stations.parts(whiten, contrasts, estimate.dispersion) if stations else []
        modelled = spatial[:1] + ([times.part(contrasts, estimate.dispersion)] if times else [])
        sandwiches = [*spatial[1:], self._rest(sums, times, base)]
        twice = np.zeros_like(ordinary)
        if times:
            twice += times.counted_twice() + (stations.counted_twice(whiten) if stations else 0)
        total, shares, costs = self._combine(modelled + sandwiches, twice)
        white = [part.if_white or part for part in modelled]
        plain, _, plain_costs = self._combine(white + sandwiches, twice)

        reach = self._reach(times, spatial)
        ratios, noise = variances(plain, contrasts) / base, plain_costs.sum(axis=0) + 1 / freedom
        evidence = [part.evidence for part in modelled if part.evidence is not None]
        evidence += [_excess_evidence(ratios, 1 / noise), *reach.evidence]
        # With two axes, each one's rows show whether the other's means are more than noise.
        replicated = times and stations and not stations.alone.all()
        doubt = (variances(total - plain, contrasts) / base + 1)[estimate.basis.intercept :]
        excess = positive_part(total - ordinary)
        between = variances(stations.information(whiten), contrasts) if stations else 0 * base
        return Dependence(
            found=bool(np.mean(evidence) > thresholds.EVIDENCE),
            possible=not replicated and bool((doubt > thresholds.MATERIAL).any()),
            excess=excess,
            inflation=1 + variances(excess, contrasts) / base,
            freedom=1 / np.maximum(costs.sum(axis=0), 1 / freedom),
            sandwich_freedom=1 / np.maximum(costs[len(modelled) :].sum(axis=0), 1e-12),
            station_share=shares[0] * bool(stations),
            within_stations=1 - between,
            n_times=len(times) if times else 0,
            n_stations=len(stations) if stations else 0,
            reach=reach,
        )

    def _rest(self, sums: Any, times: Times | None, base: Array) -> Part:
        """Over time, unless the times are too few and the stations more."""
        contrasts, n_stations = self.estimate.contrasts, len(self.stations or ())
        if times and len(times) > min(rest.FEWEST_COSINES, n_stations):
            scores = times.rest()
            affected = variances(scores.T @ scores, contrasts) > 0.1 * base
            # A term of several columns needs more cosines than columns.
            return rest.over_time(scores, contrasts, 2 * self.full.widths[affected].max(initial=1))
        by_cell = self.full.rows.total("dependence", self.centred.by_cell) if times else sums
        return rest.over_cells(by_cell @ self.estimate.inverse_root, contrasts)

    def _reach(self, times: Times | None, spatial: list[Part]) -> Reach:
        stations, span, watched = self.stations, self.centred.span, self.centred.watched
        located = spatial and (spatial[0].evidence or 0) > thresholds.EVIDENCE
        of_means = spatial[0].range if located else None
        if not (times and span):
            return Reach(range=of_means)
        series = Series.of(times.sums.get("series"), times.bins, len(watched))
        r, evidence = series.persistence()
        return Reach(
            step=float(np.median(np.diff(times.shares)) * (span.last - span.first)),
            memory=-1 / np.log(min(r, 1 - 1 / len(times))) if r > 0 and evidence > 1 else 0.0,
            range=(series.range(stations.points[watched]) if stations else None) or of_means,
            evidence=(evidence,),
        )

    def _combine(self, parts: list[Part], twice: Array) -> tuple[Array, Array, Array]:
        """The sum; and by part and coefficient, the share, and Satterthwaite's term of 1 / ν."""
        own = np.maximum([variances(part.covariance, self.estimate.contrasts) for part in parts], 0)
        shares = own / np.maximum(own.sum(axis=0), 1e-300)
        costs = shares**2 * np.array([self._cost(part) for part in parts])
        return (
            sum(part.covariance for part in parts) - twice * self.estimate.dispersion,
            shares,
            costs,
        )

    def _cost(self, part: Part) -> Array:
        """1 / ν. Means that the fit used up leave one degree, except to the factor that did so."""
        unknown = np.where(self.full.widths > 1, 0.0, 1.0)
        return np.divide(1, part.freedom, out=unknown, where=part.freedom > 0)


def first_sums(block: Block) -> tuple[Span | None, dict | None]:
    """What the first pass gathers of the axes."""
    return Span.of(block), station_sums(None, block)


def _excess_evidence(ratios: Array, freedom: Array) -> float:
    """The Bayes factor for some variance's being inflated, taking each estimate as chi-squared."""
    logs = freedom[:, None] / 2 * (ratios[:, None] * (1 - 1 / _RATIOS) - np.log(_RATIOS))
    return float(np.exp(np.minimum(logs, 50)).mean())
