"""Match a formula and the options to a table's columns, before any row is read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dask_evalue.errors import listing
from dask_evalue.formula.condition import check_condition, parse_condition
from dask_evalue.formula.expressions import Expression
from dask_evalue.formula.operations import Operation, find_operations, stored_names
from dask_evalue.formula.parsing import Formula, Term, parse, parse_terms
from dask_evalue.io.axes import Axes
from dask_evalue.io.table import Partitions, Table
from dask_evalue.io.variables import Codes, Variable, find_variable

# Adds columns to a table, given the operations that make them and the variables that those use.
Extend = Callable[[Table, dict[str, Operation], dict[str, Variable]], Table]


@dataclass(frozen=True)
class Binding:
    formula: Formula
    variables: Mapping[str, Variable]
    weights: Expression | None
    offsets: tuple[Expression, ...]
    groups: Term | None
    categorical: tuple[Expression, ...]  # the factors with levels, a labelled response included
    only_labels: frozenset[str]  # columns that are never used as numbers
    window: tuple[str, tuple[Any, ...]] | None = None  # keep rows whose variable has these labels
    subset: Expression | None = None
    # The numbers that operations are made of, which are searched for codes in their place.
    behind: Mapping[str, Variable] = field(default_factory=dict)
    made: frozenset[str] = frozenset()  # the variables that operations make
    axes: Axes = field(default_factory=Axes)

    @property
    def columns(self) -> list[str]:
        used = [variable.column for variable in (*self.variables.values(), *self.behind.values())]
        return list(dict.fromkeys(used + self.axes.columns))

    def along(self, axes: Axes) -> "Binding":
        labels = {v.column for v in axes.station if v.kind != "date"} - set(self.columns)
        return replace(self, axes=axes, only_labels=self.only_labels | labels)

    @property
    def expressions(self) -> list[Expression]:
        return _measured(self.formula, self.weights, self.offsets)

    def partitions(self, table: Table) -> Partitions:
        if absent := [name for name in self.columns if name not in table.columns]:
            raise ValueError(f"The data must have the model's columns, but lack {listing(absent)}.")
        for variable in self.variables.values():
            variable.check(table.columns[variable.column])
        return table.partitions(self.columns, self.only_labels)

    def within(self, variable: str, labels: Sequence[Any]) -> "Binding":
        return replace(self, window=(variable, tuple(labels)))


def bind(
    text: str,
    table: Table,
    codes: Codes,
    roles: Mapping[str, str],
    *,
    also_read: Sequence[str] = (),
    not_in_dot: Sequence[str] = (),
    subset: str | None = None,
    extend: Extend,
) -> tuple[Table, Binding]:
    """`roles` gives the column, or expression, for any of weights, offset and groups.

    The table comes back with a column for each lag, running mean and anomaly.
    """
    columns = table.columns
    if unknown := [name for name in codes if name is not None and name not in columns]:
        raise ValueError(f"na_values must name columns of the data, but has {listing(unknown)}.")
    named = {role: _role(role, value, table) for role, value in roles.items()}
    role_variables = stored_names(factor for term in named.values() for factor in term)

    def column_of(name: str) -> str:
        return find_variable(name, columns, codes).column

    def dot(response: Expression, spoken_for: Sequence[str]) -> list[str]:
        taken = {*map(column_of, [*spoken_for, *role_variables, *also_read]), *not_in_dot}
        narrow = getattr(table, "on", None)  # an archive's other dimensions are not rows
        usable = (
            narrow(list(map(column_of, stored_names([response])))).columns if narrow else columns
        )
        return [name for name, column in usable.items() if column.in_dot and name not in taken]

    formula = parse(text, dot)
    for name in formula.named:
        column_of(name)
    weights = named["weights"][0] if "weights" in named else None
    offsets = (*formula.offsets, *named.get("offset", ()))
    measured = _measured(formula, weights, offsets)
    grouping = [*(f for term in formula.random for f in term.group), *named.get("groups", ())]
    grouping += formula.strata
    for expression in measured + grouping:
        if not expression.variables:
            raise ValueError(
                f"Each part of a formula must use the data; {expression.text!r} does not."
            )
    if learnt := [factor.text for factor in grouping if factor.stateful_calls]:
        raise ValueError(f"Groups must be labels in the data, but one is {listing(learnt)}.")
    conditions = [] if subset is None else [parse_condition(subset, columns)]
    expressions = measured + grouping + conditions
    stored = {n: find_variable(n, columns, codes) for n in [*stored_names(expressions), *also_read]}
    if check := getattr(table, "check_repetition", None):  # only an archive broadcasts
        response = [stored[name].column for name in stored_names([formula.response])]
        check(response, [variable.column for variable in stored.values()], not_in_dot)
    if operations := find_operations(expressions):
        table = extend(table, operations, stored)
    names = [name for expression in expressions for name in expression.variables]
    variables = {
        name: find_variable(name, table.columns, {}) if name in operations else stored[name]
        for name in [*names, *also_read]
    }
    for condition in conditions:
        check_condition(condition, variables)

    categorical = [
        factor
        for factor in measured
        if factor.function == "C"
        or (len(factor.nodes) == 1 and variables[factor.variables[0]].is_text)
    ]
    if words := [factor.text for factor in categorical if factor in (weights, *offsets)]:
        raise ValueError(f"Weights and offsets must be numbers, but {words[0]!r} is text.")
    as_numbers = {
        variables[name].column
        for expression in measured
        if not (expression.function == "C" and len(expression.nodes) == 2)
        for name in expression.variables
    }
    compared = [variables[name] for condition in conditions for name in condition.variables]
    as_numbers |= {variable.column for variable in compared if not variable.is_text}
    only_labels = {v.column for v in variables.values() if v.kind != "date"} - as_numbers
    variables = {n: replace(v, is_label=v.column in only_labels) for n, v in variables.items()}
    return table, Binding(
        formula,
        variables,
        weights,
        offsets,
        named.get("groups"),
        tuple(categorical),
        frozenset(only_labels),
        subset=conditions[0] if conditions else None,
        behind=_behind(operations, stored, variables),
        made=frozenset(operations),
    )


def _behind(
    operations: Mapping[str, Operation],
    stored: Mapping[str, Variable],
    used: Mapping[str, Variable],
) -> dict[str, Variable]:
    """A plain lag has the stored values themselves, and is read anyway."""
    found = {
        n: stored[n] for op in operations.values() for n in op.argument.variables if n in stored
    }
    for name, operation in operations.items():
        inner = operation.argument.variables[0]
        is_plain = operation.function == "lag" and len(operation.argument.nodes) == 1
        if is_plain and name in used and inner in found:
            found[inner] = used[name]
    return {
        name: v
        for name, v in found.items()
        if v.kind == stored[name].kind == "number" and name not in used
    }


def _measured(
    formula: Formula, weights: Expression | None, offsets: Sequence[Expression]
) -> list[Expression]:
    """The expressions that become numbers."""
    terms = [*formula.terms, *(effect for term in formula.random for effect in term.effects)]
    factors = [formula.response, *(factor for term in terms for factor in term), *offsets]
    return list(dict.fromkeys([*factors, *filter(None, [weights])]))


def _role(role: str, text: str, table: Table) -> Term:
    if text in table.columns:
        return (Expression(text, is_name=True),)
    terms = parse_terms(text)
    if len(terms) != 1 or (role != "groups" and len(terms[0]) != 1):
        raise ValueError(f"{role} must name one column, or be an array, but it is {text!r}.")
    return terms[0]
