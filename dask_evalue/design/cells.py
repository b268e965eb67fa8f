"""The rows of many cells, one cell after another, and what the first pass would say of each."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block
from dask_evalue.design.formula_design import FormulaBuilder
from dask_evalue.design.learning import complete_rows
from dask_evalue.design.outliers import warnings_by_cell
from dask_evalue.design.ranges import Range
from dask_evalue.io.table import Piece
from dask_evalue.io.variables import missing_rows


@dataclass(frozen=True)
class Cells:
    """Those that have rows and no faulty value. A cell's rows are in order of time."""

    block: Block
    numbers: Array  # among all the cells
    starts: Array
    counts: Array
    columns: Range  # by cell and column
    response: Range
    finest: Array  # the shortest step of time, as a share of the record
    doubts: dict[int, list[str]]  # by number

    @classmethod
    def of(cls, builder: FormulaBuilder, piece: Piece, edges: Array) -> "Cells":
        values, kept = complete_rows(builder.binding, piece, None)
        block = builder.encode(piece, values, kept)
        doubts: dict[int, list[str]] = defaultdict(list)
        own = np.searchsorted(block.positions, edges)
        looked_at = [(name, values[name], own) for name in builder.numeric_variables]
        for name, variable in builder.binding.behind.items():
            column, bounds = replace(variable, is_label=False).take(piece), edges
            if (gaps := missing_rows(column)) is not None:
                column, bounds = column[~gaps], np.searchsorted(np.flatnonzero(~gaps), edges)
            looked_at.append((name, column, bounds))
        for column in looked_at:
            for cell, messages in warnings_by_cell(*column).items():
                doubts[cell] += messages

        def cells_of(rows: Array) -> Array:
            return np.searchsorted(edges, block.positions[rows], "right") - 1

        faulty = np.zeros(len(edges) - 1, dtype=bool)
        if block.weights is not None:
            faulty[cells_of(~((block.weights >= 0) & (block.weights < np.inf)))] = True
            if (weightless := block.weights == 0).any():
                faulty[cells_of(weightless & ~np.isfinite(block.X.sum(1) + block.target))] = True
                block = block.take(~weightless)
        bounds = np.searchsorted(block.positions, edges)
        numbers = np.flatnonzero(np.diff(bounds))
        starts, counts, finest = bounds[numbers], np.diff(bounds)[numbers], np.ones(len(numbers))
        if block.time is not None:
            if (_shortest_steps(block.time, starts) < 0).any():
                block = block.take(np.lexsort((block.time, np.repeat(numbers, counts))))
            assert block.time is not None
            span = block.time[starts + counts - 1] - block.time[starts]
            finest = _shortest_steps(block.time, starts) / span

        columns, response = (_ranges(rows, starts) for rows in (block.X, block.y[:, None]))
        sound = ~faulty[numbers] & columns.finite.all(axis=1) & response.finite[:, 0]
        if block.offset is not None:
            sound &= np.isfinite(np.add.reduceat(block.offset, starts))
        columns, response = (Range(r.low[sound], r.high[sound]) for r in (columns, response))
        rows = numbers[sound], starts[sound], counts[sound]
        return cls(block, *rows, columns, response, finest[sound], doubts)

    def stacked(self, values: Array, cells: Array, padding: float | None = None) -> Array:
        """By cell, with `values`' last axis as long as the longest's. By default a cell's last
        value is repeated to fill it.
        """
        starts, counts = self.starts[cells].tolist(), self.counts[cells].tolist()
        stack = np.empty((len(cells), *values.shape[:-1], max(counts)))
        for own, start, count in zip(stack, starts, counts, strict=True):
            own[..., :count] = values[..., start : start + count]
            if count < stack.shape[-1]:
                own[..., count:] = own[..., count - 1, None] if padding is None else padding
        return stack


def _ranges(columns: Array, starts: Array) -> Range:
    return Range(*(end.reduceat(columns.T, starts, axis=1).T for end in (np.minimum, np.maximum)))


def _shortest_steps(time: Array, starts: Array) -> Array:
    steps = np.diff(time, append=np.inf)
    steps[starts - 1] = np.inf
    return np.minimum.reduceat(steps, starts)
