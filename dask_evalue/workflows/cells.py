"""What `select_each` gives for a cell, and how it selects in one cell on its own.

What a cell selects under an error rate depends on the whole map. So each cell gives every outcome
that the other cells could lead to, and `pick` keeps one of them once all the p-values are in.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block, distinct
from dask_evalue.design.formula_design import FormulaBuilder, FormulaDesign
from dask_evalue.design.protocol import GROUPS
from dask_evalue.design.summary import DataSummary
from dask_evalue.errors import DataError, TooFewRowsError
from dask_evalue.execution import checkpoint
from dask_evalue.execution.passes import BlockPasses, Reader
from dask_evalue.execution.runner import InPlace
from dask_evalue.io.labels import Labels
from dask_evalue.io.table import Partitions, Piece
from dask_evalue.procedure.analysis import Analysis, Sets, set_of
from dask_evalue.procedure.cautions import cautions
from dask_evalue.procedure.choosing import Choice
from dask_evalue.procedure.goodness import r_squared
from dask_evalue.procedure.pipeline import fit_and_resample
from dask_evalue.procedure.problem import Problem
from dask_evalue.selection.rates import Family, Levels
from dask_evalue.selection.stability import stability
from dask_evalue.storage.folder import Folder

Outputs = dict[str, Array]  # each with a row for each cell, or for each outcome of each

BY_TERM = ("evalue", "reference", "coef", "stderr", "pvalue", "stability")
DIMENSIONS = {
    **dict.fromkeys(("selected", *BY_TERM), ("term",)),
    **dict.fromkeys(("column_coef", "full_coef"), ("column",)),
    **dict.fromkeys(("set_pvalue", "set_selected", "set_best", "set_coef"), ("set",)),
    **dict.fromkeys(
        ("tau", "r2", "n_rows", "time_block", "status", "message", "selected_random"), ()
    ),
}


@dataclass(frozen=True)
class Selector:
    builder: FormulaBuilder
    problem: Problem
    time_block: int | None  # steps that are resampled together
    in_order: bool  # whether rows with no time or place are steps of time
    sets: Sets
    n_cells: int = 1  # in the whole map

    def one_by_one(self, cells: Mapping[int, Piece]) -> Outputs:
        rows = [
            row | {"cell": np.array(index)}
            for index, piece in cells.items()
            for row in self._outcomes(piece)
        ]
        return {name: np.stack([row[name] for row in rows]) for name in rows[0]}

    def blank(self) -> Outputs:
        """One cell's. `tested` and `passing` are for `pick`."""
        layout = self.problem.layout
        n_terms, n_sets = len(layout.terms), len(self.sets)
        n_columns = len(self.problem.naming.names(layout.columns))
        return {
            **{name: np.zeros(n_terms, dtype=bool) for name in ("selected", "passing")},
            **{name: np.full(n_terms, np.nan) for name in (*BY_TERM, "tested")},
            **{name: np.full(n_columns, np.nan) for name in ("column_coef", "full_coef")},
            **{name: np.full(n_sets, np.nan) for name in ("set_pvalue", "set_coef")},
            "set_best": np.full(n_sets, "", dtype=object),
            "set_selected": np.zeros(n_sets, dtype=bool),
            **{name: np.array(np.nan) for name in ("tau", "r2")},
            **{name: np.array(0, dtype=np.int64) for name in ("n_rows", "time_block")},
            **{
                name: np.array("", dtype=object)
                for name in ("status", "message", "selected_random")
            },
        }

    def family(self, terms: Array, sets: Array) -> Family:
        assert self.problem.options.rate
        return Family(*self.problem.options.rate, terms, sets, set_of(self.sets, terms.shape[-1]))

    def _outcomes(self, piece: Piece) -> list[Outputs]:
        notes: list[str] = []
        out = self.blank()
        try:
            return list(self._select(self._analyse(piece, notes, out), notes, out))
        except (DataError, np.linalg.LinAlgError) as error:
            out["status"][...] = "too few rows" if isinstance(error, TooFewRowsError) else "failed"
            out["message"][...] = " ".join([*notes, str(error)])
            return [out]

    def _analyse(self, piece: Piece, notes: list[str], out: Outputs) -> Analysis:
        design, summary = FormulaDesign(self.builder, Partitions([None])), DataSummary([])
        block = self.builder(piece, 0, summary)
        out["n_rows"][...] = summary.n_rows
        notes += design.doubts(summary)
        summary.verify()
        problem = replace(self.problem, note=notes.append)
        problem.check_response(summary)
        if self.in_order and block.time is None and block.station is None:
            block = replace(block, time=block.positions.astype(float))
        if self.time_block:
            block = self._in_blocks(block, piece, self.time_block)
            out["time_block"][...] = self.time_block
            if block.groups is not None:
                summary.labels[GROUPS] = Labels(distinct(block.groups), ())
                problem = replace(problem, options=replace(problem.options, groups="time"))

        rows = BlockPasses(Reader(InPlace(), design))
        rows.reader.adopt(block, summary)
        found = fit_and_resample(problem, rows)
        if found.dependence and found.dependence.n_times:
            memory = (found.widening and found.widening.reach.memory) or 0
            out["time_block"][...] = max(1, round(2 * memory))  # steps worth one independent step
        return Analysis(found, rows, self.sets)

    def _in_blocks(self, block: Block, piece: Piece, length: int) -> Block:
        """Runs of steps as the groups, in place of any search for dependence."""
        steps, time = block.positions, self.builder.binding.axes.time
        if time:
            steps = np.unique(time.take(piece), return_inverse=True)[1][steps]
        groups = steps // length if length > 1 else None
        return replace(block, groups=groups, time=None, station=None)

    def _select(self, analysis: Analysis, notes: list[str], known: Outputs) -> Iterator[Outputs]:
        family = analysis.family
        known = known | {
            "pvalue": analysis.pvalues,
            "tested": family.terms,
            "set_pvalue": family.sets,
        }
        known["set_best"], known["set_coef"] = analysis.best_of_sets
        if not self.problem.options.rate:
            out = _describe(analysis, analysis.choose(), notes, known)
            yield out | {"set_selected": analysis.selected_sets(out["selected"])}
            return
        outcomes = self.family(family.terms[None], family.sets[None]).outcomes(self.n_cells)
        for _, passing, level in zip(*outcomes, strict=True):
            choice = analysis.choose_passing(passing, level)
            yield _describe(analysis, choice, notes, known) | {"passing": passing}


def _describe(analysis: Analysis, choice: Choice, notes: list[str], known: Outputs) -> Outputs:
    out = {name: values.copy() for name, values in known.items()}
    found, selection, errors = analysis.found, choice.selection, analysis.errors_of(choice)
    full, layout, fit = found.full, found.full.problem.layout, errors.estimate
    out["selected"][found.selected_terms(selection)] = True
    out["evalue"][full.free_terms] = selection.evalue
    out["reference"][full.free_terms] = selection.reference
    if full.free_terms:
        stepwise = full.problem.options.search == "stepwise"
        stable = stability(selection.expansion, selection.terms, selection.scale, stepwise)
        out["stability"][full.free_terms] = stable.share
    refitted = (choice.refitted or found).full
    out["tau"][...], out["r2"][...] = found.tau(selection), r_squared(refitted, fit)

    # A term that was a candidate and lost has a coefficient of zero, not an unknown one.
    naming, whole, places = full.problem.naming, full.places(full.estimate), refitted.places(fit)
    out["full_coef"][whole] = full.estimate.basis.coefficients(full.estimate.theta)
    out["column_coef"][whole] = 0
    out["column_coef"][places] = fit.basis.coefficients(fit.theta)
    spreads = np.full(len(out["column_coef"]), np.nan)
    spreads[places] = np.sqrt(np.maximum(errors.covariance.diagonal(), 0))
    if len(naming.suffixes) == 1:
        narrow = np.flatnonzero(np.bincount(layout.owners)[layout.owners] == 1)
        out["coef"][layout.owners[narrow]] = out["column_coef"][len(naming.leading) + narrow]
        out["stderr"][layout.owners[narrow]] = spreads[len(naming.leading) + narrow]
    out["selected_random"][...] = " + ".join(t for s in full.problem.structures for t in s.written)
    out["status"][...] = "ok" if full.estimate.converged and fit.converged else "not converged"
    out["message"][...] = " ".join([*notes, *cautions(found, choice)])
    return out


def pvalues(outputs: Outputs) -> tuple[Array, Array]:
    """By cell: of the terms that are tested, and of the sets."""
    first = np.unique(outputs["cell"], return_index=True)[1]
    return outputs["tested"][first], outputs["set_pvalue"][first]


def map_levels(selector: Selector, *tiles: tuple[Array, Array]) -> Levels:
    return selector.family(*map(np.concatenate, zip(*tiles, strict=True))).levels()


def pick(selector: Selector, levels: Levels, outputs: Outputs) -> Outputs:
    terms, sets = selector.family(outputs["tested"], outputs["set_pvalue"]).passing(levels)
    right = (terms == outputs["passing"]).all(axis=1)
    return {name: values[right] for name, values in (outputs | {"set_selected": sets}).items()}


def saving(folder: Folder, name: str, outputs: Outputs) -> Outputs:
    checkpoint.write(folder, name, outputs)
    return outputs


def output(outputs: Outputs, name: str, shape: tuple[int, ...], dtype: Any) -> Array:
    return outputs[name].reshape(shape + outputs[name].shape[1:]).astype(dtype)
