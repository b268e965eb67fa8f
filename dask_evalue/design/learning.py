"""The pass that finds factors' levels and transforms' state. A numeric design needs none."""

import ast
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.design.binding import Binding
from dask_evalue.design.encoder import Encoder
from dask_evalue.design.summary import DataSummary
from dask_evalue.formula import factors, transforms
from dask_evalue.formula.condition import holds
from dask_evalue.formula.distribution import Distribution
from dask_evalue.io.labels import Labels, label_keys
from dask_evalue.io.table import Partitions, Piece, Scan, Table, piece_length
from dask_evalue.io.variables import missing_rows
from dask_evalue.settings import limit

_LEVELS_COUNTED = 100_000  # past the limit, enough to say how far past


def complete_rows(
    binding: Binding, piece: Piece, summary: DataSummary | None
) -> tuple[dict[str, Any], Array | None]:
    """The variables on the rows that have them all, and those rows' numbers if some do not."""
    values = Encoder(binding.variables, {}, {}).read(piece)
    gaps = {name: rows for name, v in values.items() if (rows := missing_rows(v)) is not None}
    if not gaps and not binding.window and not binding.subset:
        return values, None
    wanted = np.ones(piece_length(piece), dtype=bool)
    if binding.window:
        name, labels = binding.window
        wanted &= ~gaps.get(name, np.False_)
        wanted[wanted] = np.isin(label_keys(values[name][wanted]), factors.level_keys(labels))
    if binding.subset:
        wanted &= holds(binding.subset, values)
        if summary:
            summary.subset = {binding.subset.text: int(np.count_nonzero(wanted))}
    complete = wanted.copy()
    for name, rows in gaps.items():
        complete &= ~rows
        if summary:
            summary.count(summary.missing, name, rows & wanted)
    if summary:
        summary.n_dropped = int(np.count_nonzero(wanted) - np.count_nonzero(complete))
    kept = np.flatnonzero(complete)
    return {name: column.take(kept) for name, column in values.items()}, kept


@dataclass(frozen=True)
class Levels:
    """Labels that stop growing at `most`, so that a column of ids cannot fill the memory."""

    labels: Labels
    most: int

    def merge(self, other: "Levels") -> "Levels":
        both = self.labels.merge(other.labels)
        return Levels(Labels(both.keys[: self.most], (both.columns[0][: self.most],)), self.most)


def learn_encoder(
    binding: Binding, table: Table, partitions: Partitions, scan: Scan
) -> tuple[Encoder, list[int] | None]:
    """The encoder, and the partitions' lengths if they had to be read."""
    calls = {ast.unparse(c): c for e in binding.expressions for c in e.stateful_calls}
    if not calls and not binding.categorical:
        return Encoder(binding.variables, {}, {}, dict(binding.formula.sets)), None
    most = max(limit("levels") + 1, _LEVELS_COUNTED)
    summary, seen, distributions = scan("levels", partitions, partial(_look, binding, most))
    summary.verify()
    levels = {}
    for factor in binding.categorical:
        variable = binding.variables[factor.variables[0]]
        declared = table.columns[variable.column].levels if len(factor.nodes) <= 2 else None
        levels[factor] = factors.order_levels(factor, seen[factor.text].labels, declared)
    states = {text: transforms.learn(call, distributions[text]) for text, call in calls.items()}
    return Encoder(binding.variables, levels, states, dict(binding.formula.sets)), summary.lengths


def _look(binding: Binding, most: int, piece: Piece) -> tuple[DataSummary, dict, dict]:
    summary, encoder = DataSummary([piece_length(piece)]), Encoder(binding.variables, {}, {})
    values, kept = complete_rows(binding, piece, summary)
    summary.n_rows = piece_length(piece) if kept is None else len(kept)
    levels = {
        factor.text: Levels(Labels.of([encoder.evaluate(factor, values)]), most)
        for factor in binding.categorical
    }
    distributions = {
        ast.unparse(call): Distribution.of(
            np.asarray(expression.evaluate(values, lambda *_: None, call.args[0]), dtype=float)
        )
        for expression in binding.expressions
        for call in expression.stateful_calls
    }
    return summary, levels, distributions
