"""From variables to the columns of the design. An encoder is plain data, and is saved."""

import ast
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.formula import factors, transforms
from dask_evalue.formula.expressions import BASES, Expression
from dask_evalue.formula.parsing import RandomTerm, Term, term_name
from dask_evalue.io.labels import joint_keys, label_warnings
from dask_evalue.io.table import Piece
from dask_evalue.io.variables import Variable

Values = Mapping[str, Any]  # by variable: numeric arrays and Categoricals


@dataclass(frozen=True)
class Coded:
    """A term, and for each of its factors whether one column is left to the lower-order terms."""

    factors: Term
    reduced: tuple[bool, ...]

    @property
    def name(self) -> str:
        return term_name(self.factors)


@dataclass(frozen=True)
class Grouping:
    """All the random terms on one grouping factor."""

    group: Term
    blocks: tuple[tuple[Coded, ...], ...]  # effects are correlated within a block

    @property
    def name(self) -> str:
        return term_name(self.group)

    @property
    def effects(self) -> list[Coded]:
        return [term for block in self.blocks for term in block]


@dataclass(frozen=True)
class Encoder:
    variables: Mapping[str, Variable]
    levels: Mapping[Expression, list[Any]]
    states: Mapping[str, transforms.State]  # by the text of the call
    sets: dict[str, tuple[str, ...]] = field(default_factory=dict)  # terms, by `lags` as written

    def read(self, piece: Piece, names: Iterable[str] | None = None) -> dict[str, Any]:
        chosen = self.variables if names is None else {n: self.variables[n] for n in names}
        return {name: variable.take(piece) for name, variable in chosen.items()}

    def evaluate(self, expression: Expression, values: Values) -> Any:
        if expression.is_name:
            return values[expression.text]
        return expression.evaluate(values, self._transform)

    def _transform(self, call: ast.Call, column: Array) -> Array:
        return transforms.apply(call, column, self.states[ast.unparse(call)])

    def numbers(self, expression: Expression, values: Values) -> Array:
        """One float a row. A factor gives the number of its level."""
        result = self.evaluate(expression, values)
        if expression in self.levels:
            result = factors.level_numbers(expression, self.level_keys[expression], result)
        return np.asarray(result, dtype=float)

    def labels(self, group: Term, values: Values) -> tuple[list[Any], Array]:
        """Each factor's labels, and the key of their combination."""
        columns = [self.evaluate(factor, values) for factor in group]
        return columns, joint_keys(columns)

    def code(self, terms: Sequence[Term]) -> tuple[Coded, ...]:
        """R's rule: a factor has contrasts where the term without it is also in the model."""
        present, coded = {frozenset(term) for term in terms}, []
        for term in terms:
            spanning = [self._spans_intercept(factor) for factor in term]
            margins = (frozenset(term) - {factor} in present for factor in term)
            reduced = [spans and margin for spans, margin in zip(spanning, margins, strict=True)]
            if len(term) == 1 and spanning[0]:
                present.add(frozenset())  # its columns add up to an intercept
            coded.append(Coded(term, tuple(reduced)))
        return tuple(coded)

    def groupings(self, random: Sequence[RandomTerm]) -> tuple[Grouping, ...]:
        by_group: dict[frozenset[Expression], list[RandomTerm]] = {}
        for term in random:
            by_group.setdefault(frozenset(term.group), []).append(term)
        groupings = []
        for terms in by_group.values():
            effects = [effect for term in terms for effect in term.effects]
            if len(set(effects)) < len(effects):
                raise ValueError(
                    f"An effect may appear once on a group, but {term_name(terms[0].group)!r} has "
                    "one twice. Write (0 + x | g) for a slope without an intercept."
                )
            coded = iter(self.code(effects))
            blocks = tuple(tuple(next(coded) for _ in term.effects) for term in terms)
            for term, (effect, *_) in zip(terms, blocks, strict=True):
                has_levels = any(factor in self.levels for factor in effect.factors)
                if term.independent and (has_levels or self.width(effect) > 1):
                    raise ValueError(
                        f"|| takes effects of one numeric column each, but {effect.name!r} is not "
                        "one. Use |; or, for an independent effect at each level of a factor f, "
                        "write (1 | g) + (1 | g:f)."
                    )
            groupings.append(Grouping(terms[0].group, blocks))
        return tuple(groupings)

    def width(self, term: Coded) -> int:
        return prod(map(len, map(self._names, term.factors, term.reduced)))

    def column_names(self, term: Coded) -> list[str]:
        names = product(*map(self._names, term.factors, term.reduced))
        return [":".join(parts) or "Intercept" for parts in names]

    def matrix(self, terms: Sequence[Coded], values: Values, n_rows: int) -> Array:
        """The terms' columns side by side, in float64."""
        pieces = []
        for term in terms:
            columns = None
            for factor, reduced in zip(term.factors, term.reduced, strict=True):
                part = self._columns(factor, reduced, values)
                columns = part if columns is None else _products(columns, part)
            pieces.append(np.ones((1, n_rows)) if columns is None else columns)
        return np.concatenate(pieces or [np.empty((0, n_rows))], dtype=float).T

    def _columns(self, factor: Expression, reduced: bool, values: Values) -> Array:
        """A row here is a column of the design."""
        if factor in self.levels:
            return self._coding(factor, reduced)[0].T[:, self.numbers(factor, values).astype(int)]
        result = self.evaluate(factor, values)
        if not factor.is_name and np.asarray(result).dtype.kind not in "biuf":
            raise ValueError(f"{factor.text!r} must give numbers. Write C({factor.text}).")
        return result[None] if result.ndim == 1 else result.T[reduced:]

    def _names(self, factor: Expression, reduced: bool) -> list[str]:
        if factor in self.levels:
            return self._coding(factor, reduced)[1]
        if factor.function not in BASES:
            return [factor.text]
        width = self.states[ast.unparse(factor.tree)]["width"]
        return [f"{factor.text}[{index + 1}]" for index in range(reduced, width)]

    def _spans_intercept(self, factor: Expression) -> bool:
        if factor.function in BASES:
            return self.states[ast.unparse(factor.tree)]["spans_intercept"]
        return factor in self.levels

    def _coding(self, factor: Expression, reduced: bool) -> tuple[Array, list[str]]:
        if (factor, reduced) not in self._codings:
            self._codings[factor, reduced] = factors.coding(factor, self.levels[factor], reduced)
        return self._codings[factor, reduced]

    @cached_property
    def _codings(self) -> dict[tuple[Expression, bool], tuple[Array, list[str]]]:
        return {}

    @cached_property
    def level_warnings(self) -> list[str]:
        levels = {factor.text: np.array(found, object) for factor, found in self.levels.items()}
        return [message for pair in levels.items() for message in label_warnings(*pair)]

    @cached_property
    def level_keys(self) -> dict[Expression, Array]:
        return {factor: factors.level_keys(levels) for factor, levels in self.levels.items()}


def _products(left: Array, right: Array) -> Array:
    with np.errstate(all="ignore"):
        products = np.multiply(left[:, None], right[None], dtype=float)
    return products.reshape(len(left) * len(right), -1)
