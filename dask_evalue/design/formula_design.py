"""The design that a formula makes of a table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block, RandomColumns
from dask_evalue.design.binding import Binding
from dask_evalue.design.encoder import Coded, Encoder, Grouping, Values
from dask_evalue.design.learning import complete_rows, learn_encoder
from dask_evalue.design.outliers import Outliers, sample_rows
from dask_evalue.design.protocol import GROUPS, Layout, finish
from dask_evalue.design.ranges import Variation
from dask_evalue.design.slopes import slope_warnings
from dask_evalue.design.summary import DataSummary, Range
from dask_evalue.errors import listing
from dask_evalue.formula.history import History
from dask_evalue.formula.parsing import Term
from dask_evalue.io.labels import Labels, label_warnings
from dask_evalue.io.table import POSITION, Partitions, Piece, Scan, Table, count_rows, piece_length
from dask_evalue.io.variables import calendar_of, missing_rows
from dask_evalue.settings import enforce


@dataclass(frozen=True)
class FormulaBuilder:
    binding: Binding
    encoder: Encoder
    terms: tuple[Coded, ...]
    groupings: tuple[Grouping, ...]
    layout: Layout

    def __call__(self, piece: Piece, start: int, summary: DataSummary | None) -> Block:
        block = self.encode(piece, *complete_rows(self.binding, piece, summary), start, summary)
        return finish(block, self._term_of_column, self.layout.response, summary)

    def encode(
        self,
        piece: Piece,
        values: Values,
        kept: Array | None,
        start: int = 0,
        summary: DataSummary | None = None,
    ) -> Block:
        """From `complete_rows`, with any faulty rows still in."""
        binding, encoder, length = self.binding, self.encoder, piece_length(piece)
        positions = np.asarray(piece[POSITION]) if POSITION in piece else start + np.arange(length)
        positions = positions if kept is None else positions[kept]
        size = len(positions)

        def keys(name: str, group: Term) -> Array:
            columns, found = encoder.labels(group, values)
            if summary:
                summary.labels[name] = Labels.of(columns, found)
            return found

        axes = {k: v if kept is None else v.take(kept) for k, v in binding.axes.read(piece).items()}
        offsets = [encoder.numbers(offset, values) for offset in binding.offsets]
        block = Block(
            X=encoder.matrix(self.terms, values, size),
            y=encoder.numbers(binding.formula.response, values),
            positions=positions,
            weights=encoder.numbers(binding.weights, values) if binding.weights else None,
            offset=np.sum(offsets, axis=0) if offsets else None,
            groups=keys(GROUPS, binding.groups) if binding.groups else None,
            strata=encoder.labels(strata, values)[1]
            if (strata := binding.formula.strata)
            else None,
            random=tuple(
                RandomColumns(keys(g.name, g.group), encoder.matrix(g.effects, values, size))
                for g in self.groupings
            ),
            **axes,
        )
        if summary:
            self._inspect(piece, values, summary)
            for grouping, (groups, Z) in zip(self.groupings, block.random, strict=True):
                if Z.shape[1] > 1:  # the first column is the intercept, if there is one
                    summary.slopes[grouping.name] = Variation.of(groups, Z[:, 1:])
        return block

    def knowing(self, summary: DataSummary) -> "FormulaBuilder":
        return self

    @cached_property
    def numeric_variables(self) -> list[str]:
        return [
            name
            for name, variable in self.binding.variables.items()
            if variable.kind == "number" and variable.column not in self.binding.only_labels
            if name not in self.binding.made
        ]

    @cached_property
    def _term_of_column(self) -> list[str]:
        return [self.layout.terms[owner] for owner in self.layout.owners]

    def _inspect(self, piece: Piece, values: Values, summary: DataSummary) -> None:
        summary.lengths = [piece_length(piece)]
        columns = [values[name] for name in self.numeric_variables]
        if columns and len(columns[0]):
            summary.outliers = _outliers(columns)
        for name, variable in self.binding.behind.items():
            column = replace(variable, is_label=False).take(piece)
            column = column if (gaps := missing_rows(column)) is None else column[~gaps]
            if len(column):
                summary.outliers_behind[name] = _outliers([column])
        for name, variable in self.binding.variables.items():
            dated = variable.kind == "date" and not variable.part
            if dated and (calendar := calendar_of(piece[variable.column])):
                summary.calendars.append((name, calendar))


class FormulaDesign:
    def __init__(
        self, builder: FormulaBuilder, partitions: Partitions, history: History | None = None
    ) -> None:
        self.history = history  # apart from the builder, which goes to every task
        self.builder, self.partitions, self.layout = builder, partitions, builder.layout
        self.tiles, self.axes = [np.arange(len(self.layout.columns))], builder.binding.axes

    @classmethod
    def learn(
        cls, binding: Binding, table: Table, partitions: Partitions, scan: Scan
    ) -> "FormulaDesign":
        encoder, lengths = learn_encoder(binding, table, partitions, scan)
        terms = tuple(term for term in encoder.code(binding.formula.terms) if term.factors)
        groupings = encoder.groupings(binding.formula.random)
        layout = _layout(binding, table, encoder, terms)
        builder = FormulaBuilder(binding, encoder, terms, groupings, layout)
        partitions = replace(partitions, lengths=lengths or partitions.lengths)
        return cls(builder, partitions, getattr(table, "history", None))

    def source(self, columns: Array | None = None) -> tuple[Partitions, FormulaBuilder]:
        return self.partitions, self.builder

    def lengths(self, scan: Scan) -> Sequence[int]:
        self.partitions = replace(self.partitions, lengths=count_rows(self.partitions, scan))
        return count_rows(self.partitions, scan)

    def ranges(self, summary: DataSummary) -> Range:
        assert summary.columns is not None
        return summary.columns

    def doubts(self, summary: DataSummary) -> list[str]:
        builder, found = self.builder, list(self.builder.encoder.level_warnings)
        if summary.outliers:
            found += summary.outliers.warnings(builder.numeric_variables)
        for name, outliers in summary.outliers_behind.items():
            found += outliers.warnings([name])
        groups = {GROUPS: builder.binding.groups} | {g.name: g.group for g in builder.groupings}
        for key, labels in summary.labels.items():
            for factor, column in zip(groups.get(key) or (), labels.columns, strict=False):
                found += label_warnings(factor.text, column)
        return found + slope_warnings(builder.encoder, builder.groupings, summary)


def _outliers(columns: Sequence[Array]) -> Outliers:
    ends = np.array([(column.min(), column.max()) for column in columns], dtype=float)
    rows = sample_rows(len(columns[0]))
    return Outliers.of(columns, Range(*ends.T), np.array([column[rows] for column in columns]).T)


def _layout(binding: Binding, table: Table, encoder: Encoder, terms: Sequence[Coded]) -> Layout:
    widths = [encoder.width(term) for term in terms]
    for term, width in zip(terms, widths, strict=True):
        enforce("columns", width, f"Columns of {term.name!r}", "Use a random term, or fewer levels")
    enforce("terms", sum(widths), "Columns of the formula", "Write fewer interactions")
    columns = [name for term in terms for name in encoder.column_names(term)]
    names = [term.name for term in terms]
    intercept = () in binding.formula.terms
    if len(set(names)) < len(names) or len({*columns, "Intercept"}) < len(columns) + intercept:
        clashes = {n for n in columns if columns.count(n) > 1 or n == "Intercept"}
        raise ValueError(f"Columns of the design must differ in name; rename {listing(clashes)}.")

    single, step = [], []
    for term in terms:
        variables = [binding.variables[name] for f in term.factors for name in f.variables]
        stored = [table.columns[variable.column] for variable in variables]
        single.append(any(column.single for column in stored))
        as_stored = len(term.factors) == 1 and term.factors[0].is_name
        step.append(stored[0].step if as_stored else 0.0)
    return Layout(
        response=binding.formula.response.text,
        intercept=intercept,
        terms=names,
        columns=columns,
        owners=np.repeat(np.arange(len(terms)), widths),
        parents=_parents(terms),
        single=np.repeat(np.array(single, dtype=bool), widths),
        step=np.repeat(step, widths),
        sets=encoder.sets,
    )


def _parents(terms: Sequence[Coded]) -> list[frozenset[int]]:
    numbers = {frozenset(term.factors): number for number, term in enumerate(terms)}
    return [
        frozenset(
            numbers[part]
            for size in range(1, len(term.factors))
            for part in map(frozenset, combinations(term.factors, size))
            if part in numbers
        )
        for term in terms
    ]
