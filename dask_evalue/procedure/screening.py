"""Screening: passes over tiles of columns that leave a full model small enough to fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block
from dask_evalue.design.summary import Range
from dask_evalue.formula.distribution import Distribution
from dask_evalue.models.linear import Linear
from dask_evalue.models.moments import Moments
from dask_evalue.models.protocol import Estimate
from dask_evalue.procedure.passes import Passes
from dask_evalue.procedure.problem import FullFit, Problem, fit_full
from dask_evalue.selection import screening, thresholds

_SLICES = 64


def screen(problem: Problem, rows: Passes, ranges: Range, n_rows: int, method: str) -> Array:
    """The columns that stay: those of the forced terms, and of the best n / log n others."""
    screener = _Screener(problem, rows, ranges, n_rows)
    kept = set(problem.forced)
    room = len(problem.columns_of(kept)) + thresholds.screened_size(n_rows)
    if method == "sirs":
        screener.fill(screener.by_ranks(), room, kept)
        return problem.columns_of(kept)
    plain = replace(problem, family=Linear(), structures=())
    marginal = screener.by_scores(screener.fit(kept, plain if problem.structures else problem))
    if method == "isis":
        best, conditional = screener.iterate(marginal)
        kept |= best
        screener.fill(conditional, room, kept)
    screener.fill(marginal, room, kept)
    return problem.columns_of(kept)


class _Screener:
    def __init__(self, problem: Problem, rows: Passes, ranges: Range, n_rows: int) -> None:
        self.problem, self.rows, self.n_rows = problem, rows, n_rows
        self.widths = np.bincount(problem.layout.owners)
        # Sums of squares about a value inside each column's range keep their digits.
        self.origin = (ranges.low + ranges.high) / 2 * problem.layout.intercept
        self.varies = ranges.high - ranges.low > 1e-14 * abs(ranges.high)

    def fill(self, ranked: Array, room: int, kept: set[int]) -> None:
        screening.fill(map(int, ranked), self.widths, self.problem.layout.parents, room, kept)

    def fit(self, terms: set[int], problem: Problem | None = None) -> FullFit:
        columns = self.problem.columns_of(terms)
        rows = self.rows.columns(columns)
        return fit_full(problem or self.problem, rows, columns, rows.total("moments", Moments.of))

    def by_scores(self, given: FullFit) -> Array:
        sums = partial(screening.score_sums, given.estimate)
        return self._rank(given.columns, sums, screening.score_statistics)

    def by_ranks(self) -> Array:
        none = np.empty(0, dtype=int)
        response = self.rows.columns(none).total("response", lambda b: Distribution.of(b.y))
        edges = np.unique(
            np.quantile(response.sample(), np.linspace(0, 1, _SLICES), method="lower")
        )
        return self._rank(none, partial(screening.rank_sums, edges), screening.rank_statistics)

    def _rank(self, beside: Array, sums: Callable[..., Any], finish: Callable[..., Array]) -> Array:
        """The terms, from the one with the strongest column down."""
        parts = self.rows.by_tile("screen", beside, partial(_shifted, sums), finish, self.origin)
        strengths = np.where(self.varies, np.concatenate(parts), -1).astype(np.float32)
        by_term = np.maximum.reduceat(strengths, np.cumsum(self.widths) - self.widths)
        return np.argsort(-by_term, kind="stable")  # float32 keeps rounding from breaking ties

    def iterate(self, marginal: Array) -> tuple[set[int], Array]:
        """Alternate between ranking all columns given a small model, and improving that model.

        Gives the best model by extended BIC, and the ranking given it.
        """
        given = self.fit(set(self.problem.forced))
        fits = {frozenset(self.problem.forced): given}
        best = frozenset(self.problem.forced)
        ranking = self.by_scores(given) if self.problem.structures else marginal
        for _ in range(thresholds.MOST_ROUNDS):
            found = self._search(fits[best], set(best), ranking)
            if found not in fits:
                fits[found] = self.fit(set(found))
            previous, best = best, self._best(fits)
            if best == previous:
                break
            ranking = self.by_scores(fits[best])
        return set(best), ranking

    def _best(self, fits: dict[frozenset[int], FullFit]) -> frozenset[int]:
        largest = max((fit.estimate for fit in fits.values()), key=lambda fit: fit.basis.size)

        def cost(terms: frozenset[int]) -> float:
            fit = fits[terms]
            return fit.model.misfit(fit.estimate, largest) + self._penalty(
                len(fit.columns) * len(self.problem.naming.suffixes)
            )

        return min(fits, key=cost)

    def _penalty(self, size: int) -> float:
        return size * float(thresholds.squared_cut(self.n_rows, len(self.origin), screened=True))

    def _search(self, given: FullFit, pool: set[int], ranking: Array) -> frozenset[int]:
        """The best subset of the best-ranked columns, on the loss's expansion about `given`."""
        room = len(self.problem.columns_of(pool)) + thresholds.POOL
        self.fill(ranking, room, pool)
        columns = self.problem.columns_of(pool)
        sums = partial(_working_moments, given.estimate, np.searchsorted(columns, given.columns))
        each = self.rows.columns(columns).total("pool", sums)
        return frozenset().union(*(self._best_subset(given, columns, own) for own in each))

    def _best_subset(self, given: FullFit, columns: Array, moments: Moments) -> frozenset[int]:
        layout, gram = self.problem.layout, moments.gram
        if not layout.intercept:
            gram = gram + moments.weight * np.outer(moments.mean, moments.mean)
        usable = np.append(self.varies[columns] | (not layout.intercept), True)
        forced = np.searchsorted(
            columns, np.unique(given.design_columns[: given.n_forced])
        ).tolist()
        path = screening.subset_path(
            gram * np.outer(usable, usable),
            forced,
            most=thresholds.screened_size(self.n_rows),
            cost=lambda rss, size: self.n_rows * np.log(rss) + self._penalty(size),
        )
        models = [frozenset(layout.owners[columns[model]].tolist()) for model in path]
        whole = [
            model.union(self.problem.forced, *(layout.parents[t] for t in model))
            for model in models
        ]
        fitting = [model for model in whole if self.widths[list(model)].sum() < self.n_rows / 2]
        return (fitting or whole[:1])[-1]


def _shifted(sums: Callable[[Block, Array], Any], origin: Array, block: Block, X: Array) -> Any:
    return sums(block, X - origin)


def _working_moments(fit: Estimate, own: Array, block: Block) -> tuple[Moments | None, ...]:
    """The weighted least-squares problems that one Newton step from `fit` would solve."""
    problems = []
    _, *each = fit.regressions(block.with_columns(own))
    for eta, score, information in zip(*(values.T for values in each), strict=True):
        live = information > 0
        response = eta[live] + score[live] / information[live]
        working = Block(block.X[live], response, block.positions[live], information[live])
        problems.append(Moments.of(working) if len(working) else None)
    return tuple(problems)
