"""The mixed model: one pass for its sums, then fits of any columns that read no rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dask_evalue.arrays import Array, invert_upper, upper_root
from dask_evalue.block import Rows
from dask_evalue.errors import DataError, TooFewRowsError
from dask_evalue.models.basis import Basis
from dask_evalue.models.linear import Linear
from dask_evalue.models.mixed.criterion import Criterion, Solution
from dask_evalue.models.mixed.effects import RandomEffects
from dask_evalue.models.mixed.optimiser import Optimum, minimise
from dask_evalue.models.mixed.sums import CrossProducts
from dask_evalue.models.protocol import Estimate

_BOUNDARY = 1e-4  # lme4's threshold for a singular fit


@dataclass(frozen=True)
class Structure:
    """A grouping factor, and the random term that each of its columns of Z comes from.

    Effects are correlated within a term, and independent between terms.
    """

    name: str
    terms: tuple[int, ...]
    labels: tuple[str, ...]  # of the columns
    effects: tuple[str, ...]  # the name of each column's own effect, which may have several

    @property
    def written(self) -> list[str]:
        """Its random terms, as a formula has them."""
        terms = []
        for term in dict.fromkeys(self.terms):
            own = [e for e, t in zip(self.effects, self.terms, strict=True) if t == term]
            terms.append(
                f"({' + '.join(dict.fromkeys(['0'] * ('1' not in own) + own))} | {self.name})"
            )
        return terms

    @property
    def together(self) -> Array:
        return np.equal.outer(self.terms, self.terms)


class Mixed(Linear):
    """Keeps the sums of its last pass, which serve any fit that is `near` the one they gave.

    Its estimates carry a plain `Linear`, so that the sums do not travel with them to workers.
    """

    def __init__(self, structures: Sequence[Structure], largest_block: int) -> None:
        self.structures, self.largest_block = structures, largest_block

    def fit(self, rows: Rows, basis: Basis, near: Estimate | None = None) -> Estimate:
        if near is None:
            self._read(rows, basis)
        optimum, solution = self._optimise(basis, reml=True)
        if near is None:
            self._start = optimum
        criterion = solution.criterion + 2 * np.log(basis.to_working.diagonal()).sum()
        independent = basis.working_root, basis.rss / (basis.count - basis.size)
        random = self._effects(optimum.point, solution.effects, criterion, *independent)
        variance = solution.rss / (basis.count - basis.size)
        return Estimate(
            *(Linear(), basis, basis.least_squares() + solution.step, solution.root),
            loss=solution.rss / 2,
            dispersion=variance,
            converged=optimum.converged,
            n_iterations=optimum.n_evaluations,
            random=random,
        )

    def criterion_without_effects(self, rows: Rows, fit: Estimate) -> float:
        zero, basis = self._factors(0 * self._start.point), fit.basis
        solution = self._criterion.solve(zero, *self._columns(basis), reml=True)
        return solution.criterion + 2 * np.log(basis.to_working.diagonal()).sum()

    def _effects(
        self, point: Array, modes: list[Array], criterion: float, *independent: Any
    ) -> RandomEffects:
        return RandomEffects(
            [level.keys for level in self._criterion.sums.levels],
            modes,
            self._factors(np.where(abs(point) < 1e-7, 0, point)),
            criterion,
            any(abs(factor.diagonal()).min() < _BOUNDARY for factor in self._unpack(point)),
            self._outermost(),
            *independent,
        )

    def misfit(self, estimate: Estimate, full: Estimate) -> float:
        # REML criteria cannot be compared between models with different fixed effects.
        return self._optimise(estimate.basis, reml=False)[1].criterion

    def with_variances(self, fit: Estimate) -> Estimate:
        """Generalised least squares on all the columns, at the variances of a smaller `fit`."""
        assert fit.random is not None
        columns = self._columns(self._basis)
        solution = self._criterion.solve(fit.random.relative_factors, *columns, reml=True)
        theta = self._basis.least_squares() + solution.step
        random = replace(fit.random, independent_root=self._basis.working_root)
        return replace(fit, basis=self._basis, theta=theta, root=solution.root, random=random)

    def modes(self, full: Estimate) -> tuple[Array, ...]:
        """The conditional modes of each column, and last of the residual at `full`."""
        assert full.random is not None
        mixing = np.eye(len(full.theta) + 1)
        mixing[:-1, -1] = self._basis.least_squares() - full.theta
        return self._criterion.modes(full.random.relative_factors, mixing)

    def whitened(self, full: Estimate) -> Estimate:
        """The full estimate, viewing rows through V^(-1/2). Needs a single grouping factor."""
        assert full.random is not None
        (factor,), criterion = full.random.relative_factors, self._criterion
        values, vectors = np.linalg.eigh(factor.T @ criterion.own @ factor)
        roots, axes = np.sqrt(1 + np.maximum(values, 0)), factor @ vectors
        taken = (axes / (roots * (1 + roots))[:, None]) @ axes.transpose(0, 2, 1) @ criterion.fixed
        taken[:, :, -1] += taken[:, :, :-1] @ self._basis.least_squares()
        return replace(full, random=replace(full.random, whitening=taken))

    def _read(self, rows: Rows, basis: Basis) -> None:
        if basis.rss <= 1e-14 * (basis.effects @ basis.effects):
            raise DataError(
                "A mixed model needs some residual variance, but the fixed effects fit the "
                "response perfectly. Remove the random terms, or the copy of the response."
            )
        self._prepare(rows.total("cross-products", partial(CrossProducts.of, basis), True), basis)
        if all(len(structure.terms) == 1 for structure in self.structures):
            self._start = _by_moments(self._criterion.sums, basis) or self._start

    def _prepare(self, sums: CrossProducts, basis: Basis) -> None:
        self._basis, self._scalings, guesses = basis, [], []
        for structure, level in zip(self.structures, sums.levels, strict=True):
            count, width = level.values.shape[:2]
            _check_levels(structure.name, count, basis.count)
            self._scalings.append(_scaling(structure, level.values[:, :, :width].sum(0), basis))
            guesses += [1 / (2 * count)] * int(np.tril(structure.together).sum())
        self._criterion = Criterion(sums, basis.count)
        if self._criterion.rest and self._criterion.components.largest > self.largest_block:
            raise ValueError(
                f"Beside the largest, crossed factors may have {self.largest_block:,} effects "
                f"together, but these have {self._criterion.components.largest:,}. Use a coarser "
                "factor, or raise evalue.limits.crossed-levels in Dask's configuration."
            )
        start = [np.eye(len(s.terms))[np.tril(s.together)] for s in self.structures]
        self._start = Optimum(np.concatenate(start) * 0.7, np.diag(guesses), False, 0)

    def _columns(self, basis: Basis) -> tuple[Array, Array]:
        """The Gram matrix of the sums' columns, and what turns them into those of `basis`.

        The last column of each is its own least-squares residual.
        """
        whole = self._basis
        gram = np.zeros((whole.size + 1,) * 2)
        gram[:-1, :-1], gram[-1, -1] = whole.working_root.T @ whole.working_root, whole.rss
        embedding = whole.embedding(basis)
        mixing = np.zeros((whole.size + 1, basis.size + 1))
        mixing[:-1, :-1], mixing[-1, -1] = embedding, 1
        mixing[:-1, -1] = whole.least_squares() - embedding @ basis.least_squares()
        return gram, mixing

    def _optimise(self, basis: Basis, reml: bool) -> tuple[Optimum, Solution]:
        gram, mixing = self._columns(basis)

        def objective(point: Array) -> tuple[float, Array]:
            solution = self._criterion.solve(self._factors(point), gram, mixing, reml)
            return solution.criterion, self._pack(solution.gradients)

        point = self._start.point
        if self._start.converged:  # a variance that was zero may not be so with fewer columns
            point = np.where(abs(point) < 0.01, 0.05, point)
        optimum = minimise(objective, point, self._start.inverse_hessian)
        solution = self._criterion.solve(self._factors(optimum.point), gram, mixing, reml)
        return optimum, solution

    def _pack(self, gradients: list[Array]) -> Array:
        """Gradients in each Λ, as one in the optimiser's parameters."""
        parts = zip(self.structures, self._scalings, gradients, strict=True)
        return np.concatenate(
            [(scaling.T @ part)[np.tril(s.together)] for s, scaling, part in parts]
        )

    def _unpack(self, point: Array) -> list[Array]:
        factors, used = [], 0
        for structure in self.structures:
            free = np.tril(structure.together)
            factors.append(np.zeros(free.shape))
            factors[-1][free] = point[used : used + free.sum()]
            used += free.sum()
        return factors

    def _factors(self, point: Array) -> list[Array]:
        return [s @ f for s, f in zip(self._scalings, self._unpack(point), strict=True)]

    def _outermost(self) -> int | None:
        factors, sums = range(len(self.structures)), self._criterion.sums
        return next((i for i in factors if all(sums.contains(i, j) for j in factors)), None)


def _by_moments(sums: CrossProducts, basis: Basis) -> Optimum | None:
    """A start from each factor's one-way analysis of variance of the residuals, with the curvature
    of a balanced design. None if that puts a variance near zero, where the criterion is flat.
    """
    counts = np.array([len(level.keys) for level in sums.levels])
    by_level = [level.values[:, 0] for level in sums.levels]
    between = np.array([own[:, -1] ** 2 @ (1 / np.maximum(own[:, 0], 1e-300)) for own in by_level])
    shares = (between / basis.rss * basis.count - counts) / (basis.count - counts)
    if shares.sum() >= 1:
        return None
    ratios = shares / (1 - shares.sum())
    noise = counts / basis.count  # of a level's mean
    if (ratios < noise).any():
        return None
    return Optimum(
        np.sqrt(ratios), np.diag((ratios + noise) ** 2 / (4 * counts * ratios)), False, 0
    )


def _check_levels(name: str, levels: int, rows: int) -> None:
    if not 2 <= levels < rows:
        raise TooFewRowsError(
            f"A grouping factor needs at least 2 levels, and fewer levels than rows, but {name!r} "
            f"has {levels:,} in {rows:,} rows. Remove its random term."
        )


def _scaling(structure: Structure, gram: Array, basis: Basis) -> Array:
    """What makes each term's columns of Z orthonormal, so that their units do not matter."""
    try:
        scaling = invert_upper(upper_root(gram * structure.together / basis.weight))
        if (np.sum(scaling**2, axis=1) * gram.diagonal() / basis.weight).max() < 1e12:
            return scaling
    except np.linalg.LinAlgError:
        pass
    raise DataError(
        f"The columns of a random term must not be collinear, but those on {structure.name!r} "
        "are. Remove a constant or repeated slope, or centre one whose mean dwarfs its spread."
    )
