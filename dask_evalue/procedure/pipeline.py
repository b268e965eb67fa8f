"""One selection, from the first pass to the selection on each term."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.design.protocol import Layout
from dask_evalue.errors import DataError, Limits, TooFewRowsError
from dask_evalue.models.linear import Linear
from dask_evalue.models.moments import Moments
from dask_evalue.models.protocol import Estimate
from dask_evalue.models.scores import Scorer, ScoreSums
from dask_evalue.options import Options
from dask_evalue.procedure import depths, replicates
from dask_evalue.procedure.dependence import Dependence, Search, first_sums
from dask_evalue.procedure.expansion_point import Points, needs_points
from dask_evalue.procedure.passes import Passes, Subsets, both
from dask_evalue.procedure.problem import AxisSums, FullFit, Problem, fit_full
from dask_evalue.procedure.refitting import refit
from dask_evalue.procedure.replicates import Replicates
from dask_evalue.procedure.screening import screen
from dask_evalue.procedure.units import Units, find_units
from dask_evalue.resampling.blb import BLB
from dask_evalue.resampling.normal import draw_normal
from dask_evalue.selection import search, stepwise, thresholds, tuning
from dask_evalue.selection.expansion import Expansion, Terms
from dask_evalue.selection.scale import Scale
from dask_evalue.selection.search import Selection

_HARMLESS_WIDTH = 500  # a Gram matrix this small may be formed before the rows are counted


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

    def scales(self) -> list[Scale]:
        """The values of τ to choose among."""
        options, scale = self.full.problem.options, first_scale(self.full, self.units)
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
    return resample(*_fit(problem, rows))


def resample(full: FullFit, screened: str | None, subsets: Subsets | None) -> ResampledFit:
    problem, rows, units = full.problem, full.rows, find_units(full)
    options = problem.options
    if isinstance(options.bootstrap, BLB) and subsets is None:
        n_given = units.count if units.kind == "groups" else rows.count()
        sampler = options.bootstrap.sampler(n_given, full.estimate.basis.size, options.random_state)
        subsets = units.rows.gather("subsets", sampler)[1]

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
            tau = first_scale(full, units).tau(len(full.owners))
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
    # Groups keep their meaning, unless an axis was declared beside them.
    declared = options.groups is None or any(v is not None for v in options.axes.values())
    widening = dependence if dependence and dependence.found and declared else None
    if widening:
        seed = (options.random_state, 1)
        deviations = deviations + draw_normal(widening.excess, deviations.shape[1], seed)
        covariance = covariance + widening.excess
    expansion = full.expansion(point, deviations, first.terms if first else None)
    if widening and options.tau == "auto" and full.free_terms:
        factors = expansion.tau_factors * _freedom_factors(full, units, widening)
        expansion = replace(expansion, cut_factors=factors.round(2))
    _check_cloud(expansion, units)
    return ResampledFit(
        *(full, screened, units, subsets, drawn.scheme, sums, expansion, point, points),
        *(covariance, dependence, widening),
    )


def _freedom_factors(full: FullFit, units: Units, dependence: Dependence) -> Array:
    """What each term's own degrees of freedom add to its cut. Hotelling's factor undoes the bias
    of a Wald statistic whose covariance is a noisy sandwich.
    """
    cut = np.sqrt(thresholds.squared_cut(full.estimate.basis.count, len(full.free_terms)))
    freedom, noisy = map(full.least_by_term, (dependence.freedom, dependence.sandwich_freedom))
    hotelling = noisy / np.maximum(noisy - np.bincount(full.owners) + 1, 1)
    return (
        thresholds.student(cut, freedom) / thresholds.student(cut, units.freedom) * hotelling**0.5
    )


def first_scale(full: FullFit, units: Units) -> Scale:
    problem, n = full.problem, full.estimate.basis.count
    tau, depth = problem.options.tau, problem.rule.depth
    if isinstance(tau, float):
        return Scale(depth, tau)
    if tau == "log":
        return Scale(depth, float(np.log(n)))
    cut = np.sqrt(thresholds.squared_cut(n, len(full.free_terms)))
    return Scale(depth, float(thresholds.student(cut, units.freedom)), is_cut=True)


def check_width(layout: Layout, options: Options, limits: Limits) -> None:
    if options.screen is None:
        limits.enforce(
            "columns", len(layout.columns), "Columns of the full model", "Leave screen='auto'"
        )


def _fit(problem: Problem, rows: Passes) -> tuple[FullFit, str | None, Subsets | None]:
    """The full fit, the screening that led to it, and any subsets gathered on the way."""
    options = problem.options
    columns = np.arange(len(problem.layout.columns))
    check_width(problem.layout, options, problem.limits)
    roomy = rows.lengths is not None and sum(rows.lengths) >= 10 * len(columns)
    if options.screen in ("auto", None) and len(columns) <= (
        problem.limits["columns"]
        if roomy or not options.screen
        else min(_HARMLESS_WIDTH, problem.limits["columns"])
    ):
        sums, subsets = _first_pass(problem, rows, len(columns))
        n_rows = sums[0].count if sums else 0
    else:
        sums, subsets, n_rows = None, None, rows.total("count", len) or 0
    if not n_rows:
        raise TooFewRowsError("A fit needs rows, but this part of the data has none.")

    method = _screening_method(problem, n_rows)
    if method:
        columns = screen(problem, rows, rows.ranges(), n_rows, method)
        rows, sums = rows.columns(columns), None
    problem.limits.enforce(
        "columns", len(columns), "Columns of the full model", "Force fewer terms in"
    )
    if sums is None:
        sums, subsets = _first_pass(problem, rows, len(columns))
    full = fit_full(problem, rows, columns, sums[0], subsets)
    return replace(full, axes=sums[1]), method, subsets


def _first_pass(
    problem: Problem, rows: Passes, width: int
) -> tuple[tuple[Moments, AxisSums], Subsets | None]:
    """Subsets of rows can be drawn at once. Subsets of groups must wait for the groups' count."""
    options, sums = problem.options, partial(both, Moments.of, first_sums)
    if isinstance(options.bootstrap, BLB) and options.groups is None and not problem.structures:
        size = width + problem.layout.intercept
        sampler = options.bootstrap.sampler(max(rows.count(), 1), size, options.random_state)
        return rows.gather("moments", sampler, sums)
    return rows.total("moments", sums), None


def _screening_method(problem: Problem, n_rows: int) -> str | None:
    asked, width = problem.options.screen, len(problem.layout.columns)
    crowded = width > thresholds.CROWDED * n_rows and n_rows >= thresholds.FEWEST_ROWS_TO_SCREEN
    if asked is None or (asked == "auto" and not crowded and width <= problem.limits["columns"]):
        return None
    if n_rows < thresholds.FEWEST_ROWS_TO_SCREEN:
        raise TooFewRowsError(
            f"Screening needs at least {thresholds.FEWEST_ROWS_TO_SCREEN} complete rows, but "
            f"there are {n_rows}. Use fewer terms or more rows."
        )
    if asked != "auto":
        return asked
    return ("sirs" if problem.structures else "sis") if problem.options.paper else "isis"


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
