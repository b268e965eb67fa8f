"""The task of `select_each`: many small selections, one after another."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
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
from dask_evalue.procedure.cautions import cautions
from dask_evalue.procedure.choosing import choose
from dask_evalue.procedure.pipeline import fit_and_resample
from dask_evalue.procedure.problem import Problem

Outputs = dict[str, Array]  # each with a row for each cell


@dataclass(frozen=True)
class Selector:
    builder: FormulaBuilder
    problem: Problem
    time_block: int | None  # steps that are resampled together
    in_order: bool  # whether rows with no time or place are steps of time

    def __call__(self, cells: Iterable[Piece], count: int) -> Outputs:
        outputs = self.blank(count)
        for index, piece in enumerate(cells):
            notes: list[str] = []
            try:
                status = self._select(piece, notes, {k: v[index, ...] for k, v in outputs.items()})
            except TooFewRowsError as error:
                status, notes = "too few rows", [*notes, str(error)]
            except (DataError, np.linalg.LinAlgError) as error:
                status, notes = "failed", [*notes, str(error)]
            outputs["status"][index], outputs["message"][index] = status, " ".join(notes)
        return outputs

    def blank(self, count: int) -> Outputs:
        layout = self.problem.layout
        by_term = (count, len(layout.terms))
        return {
            "selected": np.zeros(by_term, dtype=bool),
            **{name: np.full(by_term, np.nan) for name in ("evalue", "reference", "coef")},
            "column_coef": np.full((count, layout.intercept + len(layout.columns)), np.nan),
            "tau": np.full(count, np.nan),
            "n_rows": np.zeros(count, dtype=np.int64),
            "time_block": np.zeros(count, dtype=np.int64),
            **{name: np.full(count, "", dtype=object) for name in ("status", "message")},
        }

    def _select(self, piece: Piece, notes: list[str], out: Outputs) -> str:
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
            if block.groups is not None:
                summary.labels[GROUPS] = Labels(distinct(block.groups), ())
                problem = replace(problem, options=replace(problem.options, groups="time"))

        rows = BlockPasses(Reader(InPlace(), design))
        rows.reader.adopt(block, summary)
        found = fit_and_resample(problem, rows)
        choice = choose(found, rows, None)
        notes += cautions(found, choice)

        if found.dependence and found.dependence.span:
            memory = (found.widening and found.widening.memory) or 0
            out["time_block"][...] = 1 + round(2 * memory)  # steps worth one independent step
        out["time_block"][...] = self.time_block or out["time_block"]
        layout, selection, fit = problem.layout, choice.selection, choice.estimate
        out["selected"][found.selected_terms(selection)] = True
        out["evalue"][found.full.free_terms] = selection.evalue
        out["reference"][found.full.free_terms] = selection.reference
        out["tau"][...] = found.tau(selection)
        # A term that was a candidate and lost has a coefficient of zero, not an unknown one.
        coefficients = out["column_coef"][layout.intercept :]
        coefficients[found.full.design_columns] = 0
        values = fit.basis.coefficients(fit.theta)
        out["column_coef"][: layout.intercept] = values[: layout.intercept]
        coefficients[found.full.columns[fit.basis.columns]] = values[layout.intercept :]
        narrow = np.bincount(layout.owners)[layout.owners] == 1
        out["coef"][layout.owners[narrow]] = coefficients[narrow]
        return "ok" if found.full.estimate.converged and fit.converged else "not converged"

    def _in_blocks(self, block: Block, piece: Piece, length: int) -> Block:
        """Runs of steps as the groups, in place of any search for dependence."""
        steps, time = block.positions, self.builder.binding.axes.time
        if time:
            steps = np.unique(time.take(piece), return_inverse=True)[1][steps]
        return replace(
            block, groups=steps // length if length > 1 else None, time=None, station=None
        )


def select_tile(selector: Selector, tile: Mapping[str, Array]) -> Outputs:
    """`tile` holds each variable by (cell, row)."""
    count = len(next(iter(tile.values())))
    cells = ({name: array[i] for name, array in tile.items()} for i in range(count))
    return selector(cells, count)


def saving(file: Path, outputs: Outputs) -> Outputs:
    checkpoint.write(file, outputs)
    return outputs


def output(outputs: Outputs, name: str, shape: tuple[int, ...], dtype: Any) -> Array:
    return outputs[name].reshape(shape + outputs[name].shape[1:]).astype(dtype)
