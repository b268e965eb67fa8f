"""From a batch's full models to the outputs of `select_each`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import special

from dask_evalue.arrays import Array
from dask_evalue.batch.fits import Rows
from dask_evalue.batch.models import Full, Refit, refits
from dask_evalue.batch.selecting import Expansions, Selections
from dask_evalue.design.cells import Cells
from dask_evalue.errors import listing
from dask_evalue.procedure.analysis import set_of
from dask_evalue.procedure.cautions import about_aliases, about_few_units
from dask_evalue.selection import thresholds
from dask_evalue.selection.inference import Inference
from dask_evalue.selection.rates import Family, Levels
from dask_evalue.workflows.cells import Outputs, Selector

T = TypeVar("T", Full, Refit)


@dataclass(frozen=True)
class Batch:
    """A term is known by its column."""

    selector: Selector
    cells: Cells
    columns: Array  # of the design, forced ones first
    n_free: int
    in_time: bool

    @property
    def free(self) -> Array:
        return self.columns[-self.n_free :]

    def outputs(self, fitted: list[tuple[Array, Rows, Full]]) -> Iterator[Outputs]:
        """`fitted` has some of the cells, their rows and their full models."""
        if not any(models.regular.any() for _, _, models in fitted):
            return
        options, whole = self.selector.problem.options, _join([own for _, _, own in fitted])
        regular = np.flatnonzero(whole.regular)
        full, members = _take(whole, regular), np.concatenate([own[0] for own in fitted])[regular]
        tests, known = self._tests(full)
        expansions = Expansions(full, self.n_free, options.n_resamples, options.random_state)
        if options.rate:
            family = self.selector.family(known["tested"], known["set_pvalue"])
            of, passing, levels = family.outcomes(self.selector.n_cells)
            cuts = thresholds.at_level(levels[:, None], full.test_freedom[of, -self.n_free :], 1)
            chosen = expansions.by_rate(
                of, passing[:, self.free], cuts, tests.statistics[of][:, self.free]
            )
        else:
            of, chosen = np.arange(len(members)), expansions.by_default()
        full = _take(full, of)
        inside = np.ones(full.response.shape, dtype=bool)
        inside[:, -self.n_free :] = chosen.inside

        parts, start, places = [], 0, regular[of]
        for _, rows, _ in fitted:
            own = np.arange(*np.searchsorted(places, [start, start + len(rows.y)]))
            local, start = places[own] - start, start + len(rows.y)
            if len(own):
                same = np.array_equal(local, np.arange(len(rows.y)))
                parts.append(
                    refits(rows if same else rows.take(local), _take(full, own), inside[own])
                )
        refit = _join(parts)

        out = {
            name: np.repeat(blank[None], len(of), 0)
            for name, blank in self.selector.blank().items()
        }
        out |= {name: values[of] for name, values in known.items()}
        out["cell"] = self.cells.numbers[members[of]]
        self._describe(out, full, chosen, refit, inside)
        failed = np.isin(of, of[~(chosen.regular & refit.regular)])
        yield {name: values[~failed] for name, values in out.items()}

    def _tests(self, full: Full) -> tuple[Inference, Outputs]:
        problem, sets, count = self.selector.problem, self.selector.sets, len(full.n_rows)
        names = np.array(problem.layout.terms, dtype=object)
        freedom, tested = np.full((2, count, len(names)), np.nan)
        freedom[:, self.columns] = full.test_freedom[:, problem.layout.intercept :]
        owners = np.concatenate([np.full(int(problem.layout.intercept), -1), self.columns])
        tests = Inference(
            *(full.root, full.response, full.tested, owners, full.test_freedom, freedom),
            *(np.ones(len(names)), problem.options.random_state),
        )
        tested[:, self.free] = tests.pvalues[:, self.free]
        pvalues, coefs = np.full((2, count, len(sets)), np.nan)
        best = np.full(pvalues.shape, "", dtype=object)
        for index, terms in enumerate(sets.values()):
            if members := [term for term in terms if term in self.free]:
                pvalues[:, index], own, coefs[:, index] = tests.test_set(members)
                best[:, index] = names[own]
        of_sets = {"set_pvalue": pvalues, "set_best": best, "set_coef": coefs}
        return tests, {"pvalue": tests.pvalues, "tested": tested, **of_sets}

    def _describe(
        self, out: Outputs, full: Full, chosen: Selections, refit: Refit, inside: Array
    ) -> None:
        selector, layout = self.selector, self.selector.problem.layout
        start, free = int(layout.intercept), self.free
        out["selected"][:, self.columns] = inside[:, start:]
        for name in ("evalue", "reference", "stability"):
            out[name][:, free] = getattr(chosen, name)
        places = np.append(np.arange(start), start + self.columns)
        out["full_coef"][:, places], out["column_coef"][:, places] = (
            full.coefficients,
            refit.coefficients,
        )
        out["coef"][:, self.columns] = refit.coefficients[:, start:]
        out["stderr"][:, self.columns] = refit.stderr[:, start:]
        out["tau"], out["r2"], out["n_rows"] = (
            chosen.tau,
            1 - refit.loss / full.null_loss,
            full.n_rows,
        )
        out["time_block"][:] = np.maximum(1, np.round(2 * full.memory)) * self.in_time
        out["status"][:] = "ok"
        if selector.problem.options.rate:
            out["passing"][:, free] = chosen.inside
        elif selector.sets:
            owners = set_of(selector.sets, len(layout.terms))
            level = 2 * special.ndtr(-np.sqrt(thresholds.squared_cut(full.n_rows, self.n_free)))
            family = Family("fdr", 0, out["tested"], out["set_pvalue"], owners)
            out["set_selected"] = family.passing(Levels(*[level[:, None]] * 2))[1]
            for index, members in enumerate(selector.sets.values()):
                out["set_selected"][:, index] |= out["selected"][:, members].any(axis=1)
        self._say(out, full.uncertain[:, -self.n_free :] & ~chosen.inside)

    def _say(self, out: Outputs, uncertain: Array) -> None:
        layout, doubts = self.selector.problem.layout, self.cells.doubts
        constant = np.setdiff1d(np.arange(len(layout.columns)), self.columns)
        aliased = {layout.columns[column]: "constant" for column in constant}
        first, last = (
            self.selector.builder.encoder.level_warnings,
            [about_aliases(aliased)] * bool(aliased),
        )
        out["message"][:] = " ".join([*first, *last])
        for row in np.flatnonzero(np.isin(out["cell"], list(doubts)) | uncertain.any(axis=1)):
            said = [*first, *doubts.get(out["cell"][row], ()), *last]
            if len(terms := self.free[uncertain[row]]):
                said.append(about_few_units(listing(layout.terms[term] for term in terms)))
            out["message"][row] = " ".join(said)


def _join(parts: list[T]) -> T:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


def _take(arrays: T, index: Any) -> T:
    return type(arrays)(*(values[index] for values in arrays))
