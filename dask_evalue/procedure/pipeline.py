"""One selection, from the first pass to the selection on each term."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dask_evalue.arrays import Array, invert_upper, positive_part, variances
from dask_evalue.errors import DataError
from dask_evalue.models.linear import Linear
from dask_evalue.models.protocol import Estimate
from dask_evalue.models.scores import Scorer, ScoreSums
from dask_evalue.procedure import depths, replicates
from dask_evalue.procedure.dependence import Dependence, Search
from dask_evalue.procedure.expansion_point import Points, needs_points
from dask_evalue.procedure.fitting import screen_and_fit
from dask_evalue.procedure.freedom import Freedom
from dask_evalue.procedure.one_pass import trusted_sample
from dask_evalue.procedure.passes import Passes, Subsets
from dask_evalue.procedure.problem import FullFit, Problem
from dask_evalue.procedure.refitting import refit
from dask_evalue.procedure.replicates import Replicates
from dask_evalue.procedure.units import Units, find_units
from dask_evalue.resampling.blb import BLB
from dask_evalue.resampling.normal import draw_normal
from dask_evalue.selection import search, stepwise, thresholds, tuning
from dask_evalue.selection.expansion import Expansion, Terms
from dask_evalue.selection.scale import Scale
from dask_evalue.selection.search import Selection


@dataclass(frozen=True)
class ResampledFit:
    """The full model and its replicates. Any selection follows from these with no more passes."""

    full: FullFit
    screened: str | None
    units: Units
    subsets: Subsets | None
    scheme: str
    sums: ScoreSums | None  # at the full fit, if the replicates' pass gave them
    expansion: Expansion
    point: Estimate  # where the replicates were drawn
    points: Points | None  # if each model is judged about its own fit
    covariance: Array  # of the replicates, whitened at `point`
    dependence: Dependence | None  # if there was an axis to look along
    widening: Dependence | None  # the same, if the cloud allows for it
    freedom: float  # of the median term

    @cached_property
    def n_effective(self) -> Array:
        """By coefficient, how many independent rows would give it the same variance."""
        point, basis = self.point, self.point.basis
        own = variances(self.covariance, point.contrasts)
        if point.random is not None:
            lengths = [
                np.sum(basis.coefficients(invert_upper(root)) ** 2, axis=1)
                for root in (point.random.independent_root, point.root)
            ]
            independent = point.random.independent_dispersion * lengths[0] / lengths[1]
        elif self.units.kind == "groups":
            independent = np.full(basis.size, point.dispersion)
        else:
            independent = (
                own - variances(self.widening.excess, point.contrasts) if self.widening else own
            )
        return basis.count * np.clip(independent / np.maximum(own, 1e-300), 0, 1)

    def scales(self) -> list[Scale]:
        """The values of τ to choose among."""
        options, scale = self.full.problem.options, first_scale(self.full, self.freedom)
        if isinstance(options.tau, tuple):
            return [Scale(scale.depth, tau) for tau in options.tau]
        tuned = options.tune or (self.screened and not options.refit)
        return tuning.ladder(scale) if scale.is_cut and tuned else [scale]

    def propose(self, scale: Scale) -> Terms:
        """The end of the stepwise search on |t|, which the e-values seldom change."""
        if self.points:
            return self.points.search(self.expansion, scale)
        return stepwise.search(self.expansion, scale.cut)

    def select(self, scales: list[Scale], starts: list[Terms] | None = None) -> list[Selection]:
        problem, first = self.full.problem, self.expansion
        evaluate = partial(depths.evaluate, self.full.rows.runner, problem.rule)
        if problem.options.search == "drop-one":
            return search.drop_one(first, scales, evaluate)
        expand = partial(self.points.expand, first) if self.points else lambda last, *_: last
        starts = starts or list(map(self.propose, scales))
        return search.settle(first, list(zip(scales, starts, strict=True)), evaluate, expand)

    def tau(self, selection: Selection) -> float:
        """Of the cloud in which the selected terms were judged."""
        drop_one = self.full.problem.options.search == "drop-one"
        holder = self.expansion.everything if drop_one else selection.terms
        return selection.scale.tau(len(self.expansion.columns(holder)))

    def selected_terms(self, selection: Selection) -> list[int]:
        """In the design's numbering, with the forced terms that have a column left."""
        full = self.full
        forced = full.problem.layout.owners[full.design_columns[: full.n_forced]].tolist()
        return sorted({*forced, *(full.free_terms[term] for term in selection.terms)})

    def refit(self, terms: Terms) -> Estimate:
        return self.full.refit(terms, self.point)


def fit_and_resample(problem: Problem, rows: Passes) -> ResampledFit:
    return resample(*screen_and_fit(problem, rows))


def resample(full: FullFit, screened: str | None, subsets: Subsets | None) -> ResampledFit:
    problem, rows, units = full.problem, full.rows, find_units(full)
    options = problem.options
    if options.refit and not full.estimate.single:
        raise ValueError(f"refit=True needs a loss in one linear predictor, not {full.model.name}.")
    if isinstance(options.bootstrap, BLB) and subsets is None:
        n_given = units.count if units.kind == "groups" else rows.count()
        sampler = options.bootstrap.sampler(n_given, full.estimate.basis.size, options.random_state)
        subsets = units.rows.gather("subsets", sampler)[1]
    elif not isinstance(options.bootstrap, BLB):
        subsets = None if units.scorer.leverage else trusted_sample(full, subsets)

    points = Points(full) if needs_points(full, units) else None
    first = None
    if points:
        candidates = len(problem.layout.columns if screened else full.free_terms)
        square = thresholds.squared_cut(full.estimate.basis.count, candidates, bool(screened))
        first = points.first(float(np.sqrt(square)))
    looking = Search.start(full, first.estimate if first else full.estimate)
    beside = looking.sums if looking else len
    if first:
        plain = replace(units, scorer=Scorer(first.estimate), corrected=False)
        drawn = replicates.draw(plain, options, subsets, beside)
        # The residuals there have lost only what that model's own few coefficients took.
        factor = units.at(first.fit).small_sample_factor
        deviations = drawn.deviations * np.sqrt(factor)
        point, sums, covariance = (
            first.one_step,
            None,
            replicates.covariance(plain, drawn.sums) * factor,
        )
    else:
        if options.refit:
            tau = first_scale(full, units.freedom).tau(len(full.owners))
            drawn = refit(units, options, subsets, tau, problem.note)
        else:
            drawn = replicates.draw(units, options, subsets, beside)
        deviations, covariance = drawn.deviations, replicates.covariance(units, drawn.sums)
        if type(full.model) is Linear:
            full, rounding = _polish(full, drawn)
            if rounding is not None:
                covariance, looking = rounding, None
                deviations = draw_normal(rounding, deviations.shape[1], options.random_state)[None]
        point, sums = full.estimate, drawn.sums

    dependence = looking.finish(drawn.beside, covariance, units.freedom) if looking else None
    widening = dependence if dependence and dependence.matters and options.follows_axes else None
    excess = rare_levels(full, units, covariance) + (widening.excess if widening else 0)
    if excess.any():
        covariance, count, seed = (
            covariance + excess,
            deviations.shape[1],
            options.random_state,
        )
        if drawn.scheme == "normal":
            deviations = draw_normal(covariance, count, seed)[None]
        else:
            deviations = deviations + draw_normal(excess, count, (seed, 1))
    expansion = full.expansion(point, deviations, first.terms if first else None)
    _check_cloud(expansion, units)
    freedom, inflation = Freedom.of(full, units, sums, widening).by_term(full)
    typical = float(np.median(freedom[full.free_terms])) if full.free_terms else units.freedom
    found = ResampledFit(
        *(full, screened, units, subsets, drawn.scheme, sums, expansion, point, points),
        *(covariance, dependence, widening, typical),
    )
    if options.paper or not full.free_terms:
        return found
    factors = _cut_factors(found, freedom[full.free_terms]) * inflation[full.free_terms] ** 0.5
    return replace(found, expansion=replace(expansion, cut_factors=thresholds.rounded(factors)))


def rare_levels(full: FullFit, units: Units, covariance: Array) -> Array:
    """A level that few groups have shows next to none of its error, which inflates its term's F. So
    a wide term's variance is at least that of independent rows, in each direction.
    """
    excess = np.zeros_like(covariance)
    if units.kind == "groups" and units.corrected and full.wide_terms:
        short = full.model.dispersion(full.estimate) * np.eye(len(excess)) - covariance
        for axes in full.tests[len(excess) :]:
            excess += axes @ positive_part(axes.T @ short @ axes) @ axes.T
    return excess


def _cut_factors(found: ResampledFit, freedom: Array) -> Array:
    """Each term's cut over the typical one, from its own n, width and degrees of freedom."""
    full, widening, count = found.full, found.widening, len(found.full.free_terms)
    sizes = full.sample_sizes
    if widening:  # never a smaller sample than one series, or one map, of the same data
        sizes = full.least_by_term(found.n_effective)[full.free_terms]
        sizes = np.maximum(sizes, max(widening.n_times, widening.n_stations))
    cuts = thresholds.student(
        np.sqrt(thresholds.squared_cut(sizes, count)), freedom, np.bincount(full.owners)
    )
    usual = np.sqrt(thresholds.squared_cut(full.estimate.basis.count, count))
    return cuts / thresholds.student(usual, found.freedom)


def first_scale(full: FullFit, freedom: float) -> Scale:
    problem, n = full.problem, full.estimate.basis.count
    tau, depth = problem.options.tau, problem.rule.depth
    if isinstance(tau, float):
        return Scale(depth, tau)
    if tau == "log":
        return Scale(depth, float(np.log(n)))
    cut = np.sqrt(thresholds.squared_cut(n, len(full.free_terms)))
    return Scale(depth, float(thresholds.student(cut, freedom)), is_cut=True)


def refined(estimate: Estimate, sums: ScoreSums) -> Estimate:
    """Least squares after a step of iterative refinement, which restores a Gram matrix's digits."""
    whitened = sums.gradient @ estimate.inverse_root
    estimate = replace(estimate, theta=estimate.theta + estimate.inverse_root @ whitened)
    total = estimate.basis.rss + estimate.basis.effects @ estimate.basis.effects
    if np.isnan(sums.pearson) or estimate.basis.rss > 1e-6 * total:
        return estimate
    # Only the residuals themselves can measure a fit this close.
    rss = max(sums.pearson - whitened @ whitened, 0.0)
    return replace(estimate, loss=rss / 2, dispersion=rss / (estimate.basis.count - len(whitened)))


def _polish(full: FullFit, drawn: Replicates) -> tuple[FullFit, Array | None]:
    """The refined fit and, if it is perfect, the covariance of rounding errors."""
    assert drawn.sums is not None
    estimate = refined(full.estimate, drawn.sums)
    basis, full = estimate.basis, replace(full, estimate=estimate)
    spread = basis.rss + basis.effects @ basis.effects
    rounding = 1e-22 * spread + 1e-28 * basis.weight * basis.response_mean**2
    noise = np.mean(drawn.deviations[0, :50] ** 2) if drawn.deviations.size else np.inf
    if 2 * estimate.loss > rounding and noise * basis.count > rounding * 1e-4:
        return full, None
    full.problem.note(
        f"The terms fit {full.problem.layout.response!r} perfectly, so there is no error to "
        "resample. Terms with a coefficient beyond rounding are selected. Check that no "
        "predictor is computed from the response."
    )
    return full, 100 * rounding * np.eye(basis.size)


def _check_cloud(expansion: Expansion, units: Units) -> None:
    size = len(expansion.root)
    if not 0 < 2 * size <= expansion.deviations.shape[2]:
        return
    for subset in map(expansion.subset, range(len(expansion.deviations))):
        values: Array = np.linalg.eigvalsh(subset.covariance)
        if not values[0] > 1e-13 * values[-1]:
            little = "Raise BLB(size=...), or use bootstrap='normal'. " * (subset is not expansion)
            raise DataError(
                f"Every coefficient must vary between replicates, but with {units.name} as the "
                f"units some do not: a term is decided by one unit, or by none. {little}"
                "Merge rare levels, or force that term in with keep=."
            )
