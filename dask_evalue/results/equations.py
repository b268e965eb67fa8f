"""A fitted formula as a function of new rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.design.encoder import Coded, Encoder, Grouping, Values
from dask_evalue.design.formula_design import FormulaDesign
from dask_evalue.design.series.extending import extend_as_fitted
from dask_evalue.errors import listing
from dask_evalue.execution.runner import Runner
from dask_evalue.formula.expressions import Expression
from dask_evalue.formula.history import History
from dask_evalue.io.labels import joint_keys, label_keys, locate
from dask_evalue.io.sources import open_table
from dask_evalue.io.table import Partitions, Piece, Table, piece_length
from dask_evalue.io.variables import Codes, as_labels, missing_rows
from dask_evalue.results.fit import Fit


@dataclass(frozen=True)
class FormulaModel:
    """What turns new rows into the columns of a fit."""

    encoder: Encoder
    terms: tuple[Coded, ...]
    offsets: tuple[Expression, ...]
    groupings: tuple[Grouping, ...]
    response: Expression | None = None
    weights: Expression | None = None
    subset: Expression | None = None
    history: History | None = None
    match: str | None = None

    @classmethod
    def of(cls, design: FormulaDesign, match: str | None) -> "FormulaModel":
        """Options that came as arrays are left out, since new data do not hold them."""
        builder, binding = design.builder, design.builder.binding
        weights = binding.weights if binding.weights and not _is_array(binding.weights) else None
        return cls(
            builder.encoder,
            builder.terms,
            tuple(offset for offset in binding.offsets if not _is_array(offset)),
            builder.groupings,
            binding.formula.response,
            weights,
            binding.subset,
            design.history,
            match,
        )

    def open(self, data: Any, names: Iterable[str]) -> tuple[Table, list[str]]:
        """New data as a table, and the columns that the variables `names` are read from."""
        variables = {name: self.encoder.variables[name] for name in names}
        history = self.history and self.history.only(variables)
        stored = [*variables.values(), *(history.inputs.values() if history else ())]
        codes: Codes = {variable.column: variable.codes for variable in stored if variable.codes}
        table = extend_as_fitted(
            open_table(data, codes, self.match), history, scan_alone, lazy=True
        )
        columns = list(dict.fromkeys(variable.column for variable in variables.values()))
        require_columns(columns, table.columns, bool(self.groupings))
        for variable in variables.values():
            variable.check(table.columns[variable.column])
        return table, columns

    def labels(self, grouping: Grouping) -> list[str]:
        return [name for effect in grouping.effects for name in self.encoder.column_names(effect)]

    def equation(self, fit: Fit, random_effects: bool) -> "Equation":
        terms, slopes = [], []
        for term in (Coded((), ()), *self.terms):
            names = self.encoder.column_names(term)
            if any(name in fit.coef.index for name in names):
                terms.append(term)
                slopes += [fit.coef.get(name, 0.0) for name in names]
        random = []
        for grouping in self.groupings if random_effects else ():
            if (modes := (fit.random_effects or {}).get(grouping.name)) is None:
                continue  # it was not selected
            modes = modes.reindex(columns=self.labels(grouping), fill_value=0.0)
            labels = [
                as_labels(modes.index.get_level_values(i)) for i in range(modes.index.nlevels)
            ]
            random.append((grouping, joint_keys(labels), modes.to_numpy()))
        return Equation(self.encoder, terms, np.array(slopes), self.offsets, random)


@dataclass(frozen=True)
class Equation:
    """η for the rows of a piece. It needs only the variables that it uses."""

    encoder: Encoder
    terms: Sequence[Coded]
    slopes: Array
    offsets: Sequence[Expression]
    random: Sequence[tuple[Grouping, Array, Array]]  # each with its levels' keys and modes

    @property
    def factors(self) -> list[Expression]:
        terms = [*self.terms, *(term for grouping, *_ in self.random for term in grouping.effects)]
        return [*self.offsets, *(factor for term in terms for factor in term.factors)]

    @property
    def variables(self) -> list[str]:
        groups = [factor for grouping, *_ in self.random for factor in grouping.group]
        return list(dict.fromkeys(n for f in self.factors + groups for n in f.variables))

    def complete(
        self, piece: Piece, names: Iterable[str], skip_unseen: bool = False
    ) -> tuple[Values, Array]:
        """The variables `names` on the rows that have them all, and which rows those are."""
        encoder, usable = self.encoder, np.ones(piece_length(piece), dtype=bool)
        values = encoder.read(piece, names)
        for gaps in map(missing_rows, values.values()):
            usable &= True if gaps is None else ~gaps
        for factor in set(self.factors) & set(encoder.levels) if skip_unseen else ():
            labels = encoder.evaluate(factor, {n: values[n][usable] for n in factor.variables})
            usable[usable] = np.isin(label_keys(labels), encoder.level_keys[factor])
        return {name: column[usable] for name, column in values.items()}, usable

    def numbers(self, expression: Expression, piece: Piece) -> Array:
        values, usable = self.complete(piece, expression.variables)
        return _spread_out(self.encoder.numbers(expression, values), usable)

    def __call__(self, piece: Piece, skip_unseen: bool = False) -> Array:
        """NaN where a value is missing or, with `skip_unseen`, a factor's level is new."""
        values, usable = self.complete(piece, self.variables, skip_unseen)
        encoder, size = self.encoder, int(usable.sum())
        with np.errstate(invalid="ignore"):
            eta = encoder.matrix(self.terms, values, size) @ self.slopes
        eta += sum(encoder.numbers(offset, values) for offset in self.offsets)
        for grouping, keys, modes in self.random:
            levels = locate(keys, encoder.labels(grouping.group, values)[1])
            effects = encoder.matrix(grouping.effects, values, size) * modes[levels]
            eta += np.where(levels >= 0, effects.sum(axis=1), 0)  # a new group is an average one
        return _spread_out(eta, usable)


@dataclass(frozen=True)
class Spread:
    """The variance of η: that of the coefficients, and of the effects of groups not yet seen."""

    equation: Equation
    covariance: Array
    random: Sequence[Array]

    @classmethod
    def of(cls, model: FormulaModel, fit: Fit, equation: Equation) -> "Spread":
        encoder = equation.encoder
        names = [name for term in equation.terms for name in encoder.column_names(term)]
        covariance = fit.cov.reindex(index=names, columns=names, fill_value=0.0)
        # Without its effects every group is a new one, and needs no label.
        known = fit.random_cov or {}
        kept = {g: model.labels(g) for g in model.groupings if g.name in known}
        unknown = [(replace(g, group=()), np.empty(0), np.empty(0)) for g in kept]
        random = [
            known[g.name].reindex(index=own, columns=own, fill_value=0.0).to_numpy()
            for g, own in kept.items()
        ]
        return cls(
            replace(equation, random=equation.random or unknown), covariance.to_numpy(), random
        )

    @property
    def variables(self) -> list[str]:
        return self.equation.variables

    def __call__(self, piece: Piece) -> Array:
        equation, encoder = self.equation, self.equation.encoder
        values, usable = equation.complete(piece, equation.variables)
        size = int(usable.sum())
        variance = quadratic(encoder.matrix(equation.terms, values, size), self.covariance)
        for (grouping, keys, _), covariance in zip(equation.random, self.random, strict=True):
            new = locate(keys, encoder.labels(grouping.group, values)[1]) < 0 if len(keys) else True
            variance += new * quadratic(encoder.matrix(grouping.effects, values, size), covariance)
        return _spread_out(variance, usable)


def quadratic(X: Array, covariance: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.maximum(np.einsum("ij,ij->i", X @ covariance, X), 0)


def require_columns(needed: Iterable[str], present: Any, mixed: bool = False) -> None:
    if absent := [name for name in needed if name not in present]:
        hint = " To predict without groups, pass random_effects=False." * mixed
        raise ValueError(
            f"The data must have the model's columns, but lack {listing(absent)}.{hint}"
        )


def _is_array(role: Expression) -> bool:
    return role.is_name and role.text in ("weights=", "offset=")


def _spread_out(values: Array, usable: Array) -> Array:
    result = np.full(len(usable), np.nan)
    result[usable] = values
    return result


def scan_alone(stage: str, partitions: Partitions, look: Any) -> Any:
    with Runner() as runner:
        return runner.scan(stage, partitions, look)
