"""What is to be selected, and the passes that lead to the full model's fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dask_evalue.arrays import Array, merge
from dask_evalue.block import Block, GroupSums, OneBlock, Rows
from dask_evalue.depth import find_depth
from dask_evalue.design.protocol import Layout
from dask_evalue.design.summary import DataSummary
from dask_evalue.errors import DataError, Limits, TooFewRowsError
from dask_evalue.models.aliasing import Aliases, Storage, find_basis
from dask_evalue.models.basis import Basis
from dask_evalue.models.custom import Custom
from dask_evalue.models.glm import GLM
from dask_evalue.models.linear import Linear
from dask_evalue.models.mixed.laplace import GeneralisedMixed
from dask_evalue.models.mixed.model import Mixed, Structure
from dask_evalue.models.moments import Moments
from dask_evalue.models.naming import Naming
from dask_evalue.models.protocol import Estimate, Model
from dask_evalue.models.robust import Robust
from dask_evalue.options import Options
from dask_evalue.procedure.passes import Passes, Subsets, View
from dask_evalue.resampling.dependence.products import Products
from dask_evalue.resampling.dependence.sums import Span
from dask_evalue.selection.cloud import Rule
from dask_evalue.selection.expansion import Expansion, Terms


@dataclass(frozen=True)
class AxisSums:
    """What the first pass learns of time and space. Each is None if the data cannot give it."""

    span: Span | None = None
    by_station: dict[str, GroupSums] | None = None
    products: Products | None = None

    def merge(self, other: "AxisSums") -> "AxisSums":
        return AxisSums(**merge(vars(self), vars(other)))


@dataclass(frozen=True)
class Problem:
    layout: Layout
    options: Options
    family: Model
    structures: Sequence[Structure]  # of any random effects
    forced: frozenset[int]  # terms
    note: Callable[[str], None]  # takes warnings
    limits: Limits

    @cached_property
    def rule(self) -> Rule:
        return Rule(find_depth(self.options.depth), self.options.drop, self.options.random_state)

    @cached_property
    def naming(self) -> Naming:
        return getattr(self.family, "naming", None) or Naming(["Intercept"] * self.layout.intercept)

    def new_model(self, summary: DataSummary) -> Model:
        if self.structures and type(self.family) is not Linear:
            return GeneralisedMixed(self.structures, self.limits["crossed-levels"], self.family)
        if isinstance(self.family, GLM):
            return replace(self.family, proportions=summary.n_between > 0)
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
    axes: AxisSums = AxisSums()
    random_view: View = lambda block: block  # keeps the random terms that were selected

    @cached_property
    def coefficient_owners(self) -> Array:
        """The design's term for each coefficient, and -1 for the intercept."""
        owners = self.problem.layout.owners[self.design_columns]
        return np.concatenate([np.full(int(self.estimate.basis.intercept), -1), owners])

    @cached_property
    def widths(self) -> Array:
        """For each coefficient, how many its term has."""
        return np.bincount(self.coefficient_owners + 1)[self.coefficient_owners + 1]

    @cached_property
    def wide_terms(self) -> list[int]:
        return sorted(set(self.coefficient_owners[self.widths > 1].tolist()))

    @cached_property
    def tests(self) -> tuple[Array, ...]:
        """Orthonormal whitened axes: of each coefficient, and then of each wide term."""
        contrasts = self.estimate.contrasts
        wide = [contrasts[:, self.coefficient_owners == term] for term in self.wide_terms]
        return *contrasts.T[:, :, None], *(np.linalg.qr(own)[0] for own in wide)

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

    @cached_property
    def owners(self) -> Array:
        """The expansion's term for each of its columns."""
        owners = self.problem.layout.owners[self.design_columns[self.n_forced :]]
        return np.cumsum(np.diff(owners, prepend=-1) != 0) - 1

    def least_by_term(self, values: Array) -> Array:
        """From a value for each coefficient, one for each of the design's terms, or NaN."""
        least = np.full(len(self.problem.layout.terms) + 1, np.nan)
        np.fmin.at(least, self.coefficient_owners, values)
        return least[:-1]

    def expansion(
        self, estimate: Estimate, deviations: Array, home: Terms | None = None
    ) -> Expansion:
        """`deviations` is by (subset, replicate, coordinate)."""
        parents, basis = self.problem.layout.parents, estimate.basis
        free = slice(basis.intercept + self.n_forced, None)
        number = {term: index for index, term in enumerate(self.free_terms)}
        shape = (len(deviations), 2, deviations.shape[1] // 2, len(self.owners))
        return Expansion(
            root=estimate.root[free, free] @ basis.to_working[free, free],
            response=estimate.root[free] @ estimate.theta,
            deviations=np.ascontiguousarray(deviations[:, :, free]).reshape(shape),
            owners=self.owners,
            parents=[frozenset(number[p] for p in parents[t] if p in number) for t in number],
            home=home,
        )

    @cached_property
    def sample_sizes(self) -> Array:
        """BIC's n for each of an expansion's terms. In a mixed model it is the rows times the share
        of the term's information that the random effects leave, down to the groups.
        """
        basis, random = self.estimate.basis, self.estimate.random
        if random is None:
            return np.full(len(self.free_terms), float(basis.count))
        free = slice(basis.intercept + self.n_forced, None)
        left, whole = (
            np.sum((root[free, free] @ basis.to_working[free, free]) ** 2, axis=0)
            for root in (self.estimate.root, random.independent_root)
        )
        shares = left / whole
        rows = basis.count * np.bincount(self.owners, shares) / np.bincount(self.owners)
        return np.clip(rows, min(map(len, random.keys)), basis.count)

    def places(self, estimate: Estimate) -> Array:
        """Where each coefficient lies among the names of all that the design could have."""
        return self.problem.naming.places(self.columns[estimate.basis.columns])

    def refit(self, terms: Terms, near: Estimate | None = None) -> Estimate:
        """The forced terms and these of an expansion's. Each model is fitted once."""
        if len(terms) == len(self.free_terms):
            return self.estimate
        if terms not in self._refits:
            free = self.n_forced + np.flatnonzero(np.isin(self.owners, list(terms)))
            basis = self.estimate.basis.subset([*range(self.n_forced), *free])
            self._refits[terms] = self.model.fit(self.rows, basis, near or self.estimate)
        return self._refits[terms]

    @cached_property
    def _refits(self) -> dict[Terms, Estimate]:
        return {}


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
    model = problem.new_model(summary)
    iterative = isinstance(model, GLM | Robust | Custom)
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
