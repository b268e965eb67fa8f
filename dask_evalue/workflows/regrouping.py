"""Bring together the rows of each group of a table, a batch of groups to a task."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.arrays import Array, cut
from dask_evalue.errors import TooFewRowsError, warn
from dask_evalue.execution.plan import Plan
from dask_evalue.execution.runner import Runner
from dask_evalue.io.labels import Labels, label_keys, locate
from dask_evalue.io.table import POSITION, Partitions, Piece, piece_length
from dask_evalue.io.variables import Variable, missing_rows
from dask_evalue.settings import rows_per_block
from dask_evalue.workflows.batching import select_cells
from dask_evalue.workflows.cells import Outputs, Selector

CELLS_PER_TASK = 2048
_CELL = "\0cell"


@dataclass(frozen=True)
class Grid:
    """A cell for each combination of the `by` variables' labels."""

    by: Mapping[str, Variable]
    keys: Sequence[Array]
    labels: Sequence[pd.Index]
    n_rows: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.keys))

    def batches(self, n_columns: int, width: int) -> list[range]:
        size = int(np.prod(self.shape))
        count = max(size // CELLS_PER_TASK, self.n_rows // rows_per_block(n_columns)) + 1
        return cut(range(size), max(count, 2 * width))


def find_grid(by: Mapping[str, Variable], partitions: Partitions, runner: Runner) -> Grid:
    n_rows, unlabelled, seen = runner.scan("groups", partitions, partial(_labels, by))
    if unlabelled:
        warn(f"{unlabelled:,} rows have no label in {' or '.join(by)}, and are left out.")
    if not n_rows:
        raise TooFewRowsError("The data must have rows with a label to group by, but have none.")
    indexes = [labels.index([name]) for name, labels in zip(by, seen, strict=True)]
    orders = [
        (ix.map(str) if ix.inferred_type.startswith("mixed") else ix).argsort() for ix in indexes
    ]
    keys = [labels.keys[order] for labels, order in zip(seen, orders, strict=True)]
    return Grid(
        by, keys, [index[order] for index, order in zip(indexes, orders, strict=True)], n_rows
    )


def _labelled(by: Mapping[str, Variable], piece: Piece) -> tuple[Array, list[Any]]:
    columns = [replace(variable, is_label=True).take(piece) for variable in by.values()]
    present = np.ones(piece_length(piece), dtype=bool)
    for gaps in map(missing_rows, columns):
        present &= True if gaps is None else ~gaps
    return np.flatnonzero(present), [column[present] for column in columns]


def _labels(by: Mapping[str, Variable], piece: Piece) -> tuple[int, int, tuple[Labels, ...]]:
    rows, columns = _labelled(by, piece)
    return len(rows), piece_length(piece) - len(rows), tuple(Labels.of([c]) for c in columns)


def regroup(
    plan: Plan, grid: Grid, partitions: Partitions, batches: list[range]
) -> list[list[Any]]:
    """For each batch, a node for its rows from each partition."""
    deal = plan.share(
        partial(_deal, grid, [batch.start for batch in batches]), len(partitions.nodes)
    )
    dealt = [plan.add("regroup", deal, node) for node in partitions.nodes]
    return [[plan.add("regrouped", getitem, d, i) for d in dealt] for i in range(len(batches))]


def _deal(grid: Grid, starts: list[int], piece: Piece) -> list[pd.DataFrame]:
    rows, columns = _labelled(grid.by, piece)
    places = [locate(known, label_keys(c)) for known, c in zip(grid.keys, columns, strict=True)]
    cells = np.ravel_multi_index(places, grid.shape)
    order = np.argsort(cells, kind="stable")
    frame = pd.DataFrame(piece).iloc[rows[order]].assign(**{_CELL: cells[order]})
    edges = [*np.searchsorted(cells[order], starts), len(rows)]
    return [frame.iloc[edges[i] : edges[i + 1]] for i in range(len(starts))]


def select_batch(selector: Selector, batch: range, *parts: pd.DataFrame) -> Outputs:
    frame = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    frame = frame.sort_values([_CELL, *[POSITION] * (POSITION in frame)], kind="stable")
    edges = np.searchsorted(frame[_CELL].to_numpy(), [*batch, batch.stop])
    columns = {
        name: frame[name].to_numpy() if frame[name].dtype.kind == "f" else frame[name].array
        for name in frame
        if name not in (_CELL, POSITION)
    }
    return select_cells(selector, columns, edges)
