"""What is to be selected, and the passes that lead to the full model's fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block, OneBlock, Rows
from dask_evalue.depth import find_depth
from dask_evalue.design.protocol import Layout
from dask_evalue.design.summary import DataSummary
from dask_evalue.errors import DataError, Limits, TooFewRowsError
from dask_evalue.models.aliasing import Aliases, Storage, find_basis
from dask_evalue.models.basis import Basis
from dask_evalue.models.linear import Linear
from dask_evalue.models.mixed.model import Mixed, Structure
from dask_evalue.models.moments import Moments
from dask_evalue.models.protocol import Estimate, Model
from dask_evalue.options import Options
from dask_evalue.procedure.passes import Passes, Subsets
from dask_evalue.selection.cloud import Rule
from dask_evalue.selection.expansion import Expansion, Terms
from dask_evalue.selection.scale import leniency


@dataclass(frozen=True)
class Problem:
    layout: Layout
    options: Options
    family: Model
    structures: Sequence[Structure]  # of any random effects
    forced: frozenset[int]  # terms
    note: Callable[[str], None]  # takes warnings
    limits: Limits
    serial: bool = False  # whether the groups are runs of one series

    @cached_property
    def rule(self) -> Rule:
        return Rule(find_depth(self.options.depth), self.options.drop, self.options.random_state)

    def new_model(self) -> Model:
        return (
            Mixed(self.structures, self.limits["crossed-levels"])
            if self.structures
            else self.family
        )

    def columns_of(self, terms: set[int] | frozenset[int]) -> Array:
        return np.flatnonzero(np.isin(self.layout.owners, list(terms)))

    def check_response(self, summary: DataSummary) -> None:
        assert summary.response is not None and summary.target is not None
        low, high, name = summary.response.low[0], summary.response.high[0], self.layout.response
        self.family.check_response(low, high, name)
        ends = summary.target if isinstance(self.family, Linear) else summary.response
        low, high = ends.low[0], ends.high[0]
        if summary.n_rows > 1 and high - low <= 1e-14 * max(abs(low), abs(high)):
            raise DataError(
                f"The response must vary, but {name!r} is {low:g} in all {summary.n_rows:,} rows. "
                "Check the response and its missing codes."
            )


@dataclass(frozen=True)
class FullFit:
    """A fit on some of the design's columns. Its basis counts columns within those."""

    problem: Problem
    rows: Passes
    columns: Array  # of the design
    storage: Storage
    model: Model
    estimate: Estimate
    aliases: Aliases

    @cached_property
    def design_columns(self) -> Array:
        """The design's column for each of the basis's."""
        return self.columns[self.estimate.basis.columns]

    @cached_property
    def n_forced(self) -> int:
        """How many of the basis's columns, the intercept aside, are never candidates."""
        owners = self.problem.layout.owners[self.design_columns].tolist()
        return sum(owner in self.problem.forced for owner in owners)

    @cached_property
    def free_terms(self) -> list[int]:
        """The design's term for each of an expansion's."""
        owners = self.problem.layout.owners[self.design_columns[self.n_forced :]]
        return list(dict.fromkeys(owners.tolist()))

    def expansion(
        self, estimate: Estimate, deviations: Array, home: Terms | None = None
    ) -> Expansion:
        """`deviations` is by (subset, replicate, coordinate)."""
        layout, basis = self.problem.layout, estimate.basis
        free = slice(basis.intercept + self.n_forced, None)
        number = {term: index for index, term in enumerate(self.free_terms)}
        owners = layout.owners[self.design_columns[self.n_forced :]].tolist()
        shape = (len(deviations), 2, deviations.shape[1] // 2, len(owners))
        root = estimate.root[free, free] @ basis.to_working[free, free]
        terms = np.array([number[owner] for owner in owners], dtype=int)
        return Expansion(
            root=root,
            response=estimate.root[free] @ estimate.theta,
            deviations=np.ascontiguousarray(deviations[:, :, free]).reshape(shape),
            owners=terms,
            parents=[
                frozenset(number[p] for p in layout.parents[t] if p in number) for t in number
            ],
            home=home,
            leniency=self._leniency(root, terms),
        )

    def _leniency(self, root: Array, terms: Array) -> Array | None:
        """In a mixed model, BIC's n runs from the rows to the groups, depending on the term.

        It is the rows times the share of the term's information that the random effects leave.
        """
        basis, random = self.estimate.basis, self.estimate.random
        if random is None or self.problem.options.tau != "auto" or not len(terms):
            return None
        plain = basis.root[self.n_forced :, self.n_forced :]
        shares = np.sum(root**2, axis=0) / np.sum(plain**2, axis=0)
        evidence = basis.count * np.bincount(terms, shares) / np.bincount(terms)
        evidence = np.clip(evidence, min(map(len, random.keys)), basis.count)
        # Rounded, so that terms of one kind share a τ, and with it a cloud.
        return leniency(evidence, basis.count, len(evidence)).round(2)

    @cached_property
    def binary(self) -> bool:
        """Whether each row is one independent trial, whose variance its mean then fixes."""
        options, summary = self.problem.options, self.rows.summary
        plain = options.weights is None and options.groups is None
        return (
            plain and self.model.name.startswith("binomial") and not (summary and summary.n_between)
        )

    def sub_basis(self, free_columns: Sequence[int]) -> Basis:
        """The basis of the forced columns and these of an expansion's."""
        chosen = [*range(self.n_forced), *(self.n_forced + column for column in free_columns)]
        return self.estimate.basis.subset(chosen)

    def refit(self, free_columns: Sequence[int], near: Estimate | None = None) -> Estimate:
        if self.n_forced + len(free_columns) == len(self.design_columns):
            return self.estimate
        return self.model.fit(self.rows, self.sub_basis(free_columns), near or self.estimate)


def fit_full(
    problem: Problem, rows: Passes, columns: Array, moments: Moments, subsets: Subsets | None = None
) -> FullFit:
    """`rows` has only `columns` of the design, and `moments` are theirs."""
    layout, summary = problem.layout, rows.summary
    assert summary.columns is not None
    own = columns if len(summary.columns.low) > len(columns) else slice(None)
    storage = Storage(
        summary.columns.low[own],
        summary.columns.high[own],
        layout.single[columns],
        layout.step[columns],
    )
    size = int(np.sum(~storage.constant)) + layout.intercept
    if moments.count <= max(size, 1):
        raise TooFewRowsError(
            f"A fit needs more rows than coefficients, but there are {moments.count:,} complete "
            f"rows for {size:,}. Use fewer terms or more rows; screening needs at least 20 rows."
        )
    forced = [owner in problem.forced for owner in layout.owners[columns].tolist()]
    order = np.argsort(np.logical_not(forced), kind="stable")
    basis, aliases = find_basis(rows, moments, storage, order, layout.intercept)
    model = problem.new_model()
    iterative = subsets is not None and type(problem.family) is not Linear
    near = _from_subsets(subsets, model, basis) if subsets and iterative else None
    return FullFit(problem, rows, columns, storage, model, model.fit(rows, basis, near), aliases)


def _from_subsets(subsets: Subsets, model: Model, basis: Basis) -> Estimate | None:
    """The mean of the subsets' fits: near enough to save most of Newton's passes."""
    found = [fit for fit in subsets.map("start", partial(_fit_subset, model, basis)) if fit]
    if not found:
        return None
    theta, scale = (np.mean(values, axis=0) for values in zip(*found, strict=True))
    model = replace(model, scale=float(scale)) if hasattr(model, "scale") else model  # type: ignore[type-var]
    return Estimate(model, basis, theta, basis.working_root, np.nan, np.nan)


def _fit_subset(
    model: Model, basis: Basis, _: int, subset: Block | None
) -> tuple[Array, float] | None:
    if subset is None or len(subset) <= basis.size:
        return None
    rows: Rows = OneBlock(subset)
    try:
        fit = model.fit(rows, basis)
    except DataError:  # only a start is lost: the full fit reports its own trouble
        return None
    return (fit.theta, getattr(fit.model, "scale", 1.0)) if fit.converged else None
