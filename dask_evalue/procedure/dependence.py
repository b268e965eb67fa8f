"""Look for dependence in time and space, and widen the cloud by what the units have missed."""

from dataclasses import dataclass
from functools import partial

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
from dask_evalue.resampling.dependence.reach import Series
from dask_evalue.resampling.dependence.stations import Stations
from dask_evalue.resampling.dependence.sums import (
    Residuals,
    Span,
    Working,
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
    span: Span | None
    n_times: int
    n_stations: int
    step: float | None  # of time
    memory: float | None  # in steps
    range: float | None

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
            zero = np.zeros(1, dtype=int)
            return cls(
                full,
                estimate,
                None,
                Centred(residuals, span, None, Working(*[np.zeros(1)] * 5), zero, zero),
            )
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

    def finish(self, sums: object, ordinary: Array, freedom: float) -> Dependence:
        """`sums` is their total, if a pass gave it. `ordinary` is the units' own covariance."""
        estimate, span, stations = self.estimate, self.centred.span, self.stations
        sums = self.full.rows.total("dependence", self.sums) if sums is None else sums
        whiten, dispersion = estimate.inverse_root, estimate.dispersion
        contrasts = estimate.contrasts
        base = variances(ordinary, contrasts)

        spatial = stations.parts(whiten, contrasts, dispersion) if stations else []
        modelled, sandwiches, twice = spatial[:1], spatial[1:], np.zeros_like(ordinary)
        evidence = [part.evidence for part in modelled if stations and stations.points.any()]
        reach = spatial[0].range if evidence and evidence[0] > thresholds.EVIDENCE else None
        times, step, memory = Times(sums, whiten) if span else None, None, None  # type: ignore[arg-type]
        if span and times:
            modelled.append(times.part(contrasts, dispersion))
            twice = times.counted_twice() + (stations.counted_twice(whiten) if stations else 0)
            series = Series.of(times.sums.get("series"), times.bins, len(self.centred.watched))
            r, lagged = series.persistence()
            evidence += [modelled[-1].evidence, lagged]
            step = float(np.median(np.diff(times.shares)) * (span.last - span.first))
            memory = -1 / np.log(min(r, 1 - 1 / len(times))) if r > 0 and lagged > 1 else 0.0
            if stations and stations.points.any():
                reach = series.range(stations.points[self.centred.watched]) or reach
        if times and not (stations and len(times) <= min(rest.FEWEST_COSINES, len(stations))):
            scores = times.rest()
            widest = self._widest(variances(scores.T @ scores, contrasts) > 0.1 * base)
            sandwiches.append(rest.over_time(scores, contrasts, 2 * widest))
        else:
            by_cell = self.full.rows.total("dependence", self.centred.by_cell) if span else sums
            sandwiches.append(rest.over_cells(by_cell @ whiten, contrasts))

        total, shares, costs = self._combine(modelled + sandwiches, dispersion * twice)
        own = 1 / np.maximum(costs.sum(axis=0), 1 / freedom)
        white = [part.if_white or part for part in modelled]
        plain, _, plain_costs = self._combine(white + sandwiches, dispersion * twice)
        ratios = variances(plain, contrasts) / base
        evidence.append(_excess_evidence(ratios, 1 / (plain_costs.sum(axis=0) + 1 / freedom)))
        # With two axes, each one's rows show whether the other's means are more than noise.
        doubt = (variances(total - plain, contrasts) / base + 1)[estimate.basis.intercept :]
        excess = positive_part(total - ordinary)
        return Dependence(
            found=bool(np.mean(evidence) > thresholds.EVIDENCE),
            possible=len(modelled) == 1 and bool((doubt > thresholds.MATERIAL).any()),
            excess=excess,
            inflation=1 + variances(excess, contrasts) / base,
            freedom=own,
            sandwich_freedom=1 / np.maximum(costs[len(modelled) :].sum(axis=0), 1e-12),
            station_share=shares[0] if stations else 0 * own,
            within_stations=1 - variances(stations.information(whiten), contrasts)
            if stations
            else own / own,
            span=span,
            n_stations=len(stations) if stations else 0,
            n_times=len(times) if times else 0,
            step=step,
            memory=memory,
            range=reach,
        )

    def _combine(self, parts: list[Part], twice: Array) -> tuple[Array, Array, Array]:
        """The sum; and by part and coefficient, the share, and Satterthwaite's term of 1 / ν."""
        own = np.maximum([variances(part.covariance, self.estimate.contrasts) for part in parts], 0)
        shares = own / np.maximum(own.sum(axis=0), 1e-300)
        costs = shares**2 * np.array([self._cost(part) for part in parts])
        return sum(part.covariance for part in parts) - twice, shares, costs

    def _cost(self, part: Part) -> Array:
        """1 / ν. Means that the fit used up leave one degree, except to the factor that did so."""
        unknown = np.where(self.full.widths > 1, 0.0, 1.0)
        return np.divide(1, part.freedom, out=unknown, where=part.freedom > 0)

    def _widest(self, affected: Array) -> int:
        return int(self.full.widths[affected].max(initial=1))


def first_sums(block: Block) -> tuple[Span | None, dict | None]:
    """What the first pass gathers of the axes."""
    return Span.of(block), station_sums(None, block)


def _excess_evidence(ratios: Array, freedom: Array) -> float:
    """The Bayes factor for some variance's being inflated, taking each estimate as chi-squared."""
    logs = freedom[:, None] / 2 * (ratios[:, None] * (1 - 1 / _RATIOS) - np.log(_RATIOS))
    return float(np.exp(np.minimum(logs, 50)).mean())
