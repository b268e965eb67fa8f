"""A resampled fit with its tests and sets, and the selection that holds an error rate."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from dask_evalue.arrays import Array
from dask_evalue.design.protocol import Layout
from dask_evalue.errors import DataError
from dask_evalue.procedure.choosing import Choice, choose
from dask_evalue.procedure.fitting import fit_columns
from dask_evalue.procedure.passes import Passes
from dask_evalue.procedure.pipeline import ResampledFit, resample
from dask_evalue.procedure.uncertainty import Errors, infer, with_errors
from dask_evalue.selection import thresholds
from dask_evalue.selection.inference import Inference, SetTest
from dask_evalue.selection.rates import Family, Levels
from dask_evalue.selection.scale import Scale
from dask_evalue.selection.search import Selection
from dask_evalue.selection.sets import collinear_sets
from dask_evalue.selection.sweep import Sweep

Sets = dict[str, list[int]]  # of the design's terms


@dataclass(frozen=True)
class Analysis:
    found: ResampledFit
    all_rows: Passes  # with every column, as they were before any screening
    fixed_sets: Sets | None = None  # in place of those that this design would give

    @cached_property
    def errors(self) -> Errors:
        """Of the full model."""
        return with_errors(self.found, self.found.full.estimate)

    @cached_property
    def inference(self) -> Inference | None:
        """None if the rows that would test the terms have screened them."""
        if self.found.screened and not self.found.full.problem.options.rate:
            return None
        return infer(self.found, self.errors)

    @cached_property
    def pvalues(self) -> Array:
        untested = np.full(len(self.found.full.problem.layout.terms), np.nan)
        return self.inference.pvalues if self.inference else untested

    @cached_property
    def sets(self) -> Sets:
        if self.fixed_sets is not None:
            return self.fixed_sets
        full = self.found.full
        layout, basis = full.problem.layout, full.estimate.basis
        owners = full.coefficient_owners[basis.intercept :]
        free = np.isin(owners, full.free_terms) & (np.bincount(layout.owners)[owners] == 1)
        free &= np.diff(owners, prepend=-1) != 0  # once, if a column has several coefficients
        return find_sets(layout, owners[free], basis.root[:, free].T @ basis.root[:, free])

    @cached_property
    def set_tests(self) -> list[SetTest]:
        tests, free = self.inference, set(self.found.full.free_terms)
        members = [[term for term in terms if term in free] for terms in self.sets.values()]
        return [tests.test_set(terms) if tests else SetTest() for terms in members]

    @cached_property
    def family(self) -> Family:
        """Forced terms are in the model whatever their p-values, so they spend none of the rate."""
        full, terms = self.found.full, np.full(len(self.pvalues), np.nan)
        terms[full.free_terms] = self.pvalues[full.free_terms]
        sets = np.array([test.pvalue for test in self.set_tests])
        kind, rate = full.problem.options.rate or ("fdr", 0.0)
        return Family(kind, rate, terms, sets, set_of(self.sets, len(terms)))

    @property
    def best_of_sets(self) -> tuple[Array, Array]:
        """For each set, the name of the term that does best alone, and its coefficient then."""
        names = self.found.full.problem.layout.terms
        best = [names[test.best] if test.best >= 0 else "" for test in self.set_tests]
        return np.array(best, dtype=object), np.array([test.coef for test in self.set_tests])

    @cached_property
    def levels(self) -> Levels:
        """Those of the rate or, with none, the tail probability of the automatic cut."""
        full = self.found.full
        if self.inference and full.problem.options.rate:
            return self.family.levels(self.inference.max_t_level)
        cut = np.sqrt(thresholds.squared_cut(full.estimate.basis.count, len(full.free_terms)))
        return Levels(*[2 * special.ndtr(-cut)] * 2)

    def selected_sets(self, terms: Array) -> Array:
        """Those that pass or, if no rate is set, that hold one of the selected `terms`."""
        passing = self.family.passing(self.levels)[1]
        if self.found.full.problem.options.rate:
            return passing
        return passing | np.array([terms[members].any() for members in self.sets.values()], bool)

    def choose(self, validation: Passes | None = None) -> Choice:
        if not self.found.full.problem.options.rate:
            return choose(self.found, self.all_rows, validation)
        return self.choose_passing(self.family.passing(self.levels)[0], self.levels.terms)

    def choose_passing(self, passing: Array, level: float) -> Choice:
        """The selection of the terms whose tests pass, refitted on all the rows."""
        found, problem = self.found, self.found.full.problem
        selection = self._calibrate(passing[found.full.free_terms], level)
        if not found.screened:
            return Choice(selection, found.refit(selection.terms), None, [])
        columns = problem.columns_of(set(found.selected_terms(selection)))
        rows = self.all_rows.columns(columns).through(found.full.random_view)
        full, subsets = fit_columns(problem, rows, columns)
        refitted = resample(full, None, subsets)
        return Choice(selection, refitted.full.estimate, None, [], refitted)

    def errors_of(self, choice: Choice) -> Errors:
        if choice.estimate is self.found.full.estimate:
            return self.errors
        return with_errors(choice.refitted or self.found, choice.estimate)

    def _calibrate(self, passing: Array, level: float) -> Selection:
        """Give each term the τ at which its e-value meets the reference if its p is `level`.

        A finite cloud blurs that point, so the τ of a term that it misplaces is moved until the
        e-value agrees with the test.
        """
        found, tests = self.found, self.inference
        assert tests is not None
        free, depth = found.full.free_terms, found.full.problem.rule.depth
        if not free:
            return found.select([Scale(depth, 1.0, is_cut=True)])[0]
        cuts, statistics = tests.cuts(level)[free], np.maximum(tests.statistics[free], 1e-6)
        barred = ~passing & (statistics > cuts)  # by their sets
        plain = replace(found.expansion, cut_factors=None)
        in_cloud = np.sqrt(np.maximum(Sweep(plain, plain.everything).strengths(), 1e-12))
        scale = Scale(depth, float(np.median(cuts)), is_cut=True)
        factors = thresholds.aimed(cuts, statistics, barred) * in_cloud / scale.value
        for attempt in range(thresholds.MOST_ROUNDS):
            expansion = replace(plain, cut_factors=factors)
            (selection,) = replace(found, expansion=expansion, points=None).select([scale])
            wrong = (selection.evalue < selection.reference) != passing
            if not wrong.any():
                return replace(selection, cut=np.where(barred, np.inf, cuts))
            factors = factors * thresholds.nudge(wrong, passing, attempt)
        raise DataError(
            f"An error rate needs a depth that falls as a term's |t| rises, but at no τ does "
            f"{depth.name} depth tell these {len(free):,} terms apart. Use depth='mahalanobis'."
        )


def find_sets(layout: Layout, terms: Array, gram: Array) -> Sets:
    """The declared sets, and those among `terms`, whose columns have this Gram matrix."""
    number = {name: index for index, name in enumerate(layout.terms)} if layout.sets else {}
    sets = {name: [number[term] for term in members] for name, members in layout.sets.items()}
    # An interaction is collinear with its parents only by where their origin lies.
    loose = (set_of(sets, len(layout.terms))[terms] < 0) & np.array(
        [not layout.parents[t] for t in terms], bool
    )
    for cluster in collinear_sets(gram[np.ix_(loose, loose)]):
        members = terms[loose][cluster].tolist()
        sets[" or ".join(layout.terms[term] for term in members)] = members
    return sets


def set_of(sets: Sets, n_terms: int) -> Array:
    owners = np.full(n_terms, -1)
    for index, members in reversed(list(enumerate(sets.values()))):
        owners[members] = index
    return owners
