"""The option `subset`: a condition in the formula's language."""

import ast
import copy
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.errors import listing
from dask_evalue.formula.expressions import Expression, variable_name
from dask_evalue.io.table import Column
from dask_evalue.io.variables import SEASONS, Variable, missing_rows

_DATE = re.compile(r"\d{4}(-(0[1-9]|1[0-2])(-(0[1-9]|[12]\d|3[01]))?)?")
_EXAMPLE = "such as \"season == 'DJF' and year >= 1950\""


def parse_condition(text: str, columns: Mapping[str, Column]) -> Expression:
    condition = Expression(text)
    if not condition.variables or condition.stateful_calls or condition.is_whole_term:
        raise ValueError(f"subset must compare variables of the data, {_EXAMPLE}, not {text!r}.")
    tree = _DatesByParts(columns).visit(copy.deepcopy(condition.tree))
    return condition if ast.dump(tree) == ast.dump(condition.tree) else Expression.of(tree)


class _DatesByParts(ast.NodeTransformer):
    """A date compared with '2003-07' is compared by year and month, which suits any calendar."""

    def __init__(self, columns: Mapping[str, Column]) -> None:
        self.dates = {name for name, column in columns.items() if column.kind == "date"}

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [node.left, *node.comparators]
        if not self.dates.intersection(map(variable_name, sides)):
            return node
        pairs = (
            self._pair(*pair) or self._pair(*pair[::-1])[::-1] or pair for pair in pairwise(sides)
        )
        parts: list[ast.expr] = [
            ast.Compare(a, [op], [b]) for op, (a, b) in zip(node.ops, pairs, strict=True)
        ]
        return parts[0] if len(parts) == 1 else ast.BoolOp(ast.And(), parts)

    def _pair(self, date: ast.expr, text: ast.expr) -> tuple[ast.expr, ...]:
        written = getattr(text, "value", None)
        if variable_name(date) not in self.dates or not (
            isinstance(written, str) and _DATE.fullmatch(written)
        ):
            return ()
        number = f"{ast.unparse(date)}.year"
        for part in ("month", "day")[: written.count("-")]:
            number = f"({number}) * 100 + {ast.unparse(date)}.{part}"
        return Expression(number).tree, ast.Constant(int(written.replace("-", "")))


def check_condition(condition: Expression, variables: Mapping[str, Variable]) -> None:
    """Numbers never equal text, so such a comparison would keep all rows or none."""
    for node in condition.nodes:
        if not isinstance(node, ast.Compare):
            continue
        sides = [side for s in (node.left, *node.comparators) for side in getattr(s, "elts", [s])]
        words = [s.value for s in sides if isinstance(s, ast.Constant) and isinstance(s.value, str)]
        names = [n for n in filter(None, map(variable_name, sides)) if not variables[n].is_text]
        seasons = any(
            variables[n].part == "season" for n in filter(None, map(variable_name, sides))
        )
        for side in sides if seasons else ():
            if isinstance(side, ast.Constant) and side.value not in SEASONS:
                raise ValueError(
                    f"A season is one of {listing(SEASONS)}, but subset has {side.value!r}."
                )
        if words and names:
            is_date = variables[names[0]].kind == "date" and not variables[names[0]].part
            fix = "Write '1950', '1950-07' or '1950-07-31'" if is_date else "Leave out the quotes"
            raise ValueError(
                f"subset may compare only text with text, but it compares {names[0]!r} with "
                f"{words[0]!r}. {fix}."
            )


def holds(condition: Expression, values: Mapping[str, Any]) -> Array:
    """It does not hold for a row that lacks one of its variables."""
    rows = {name: values[name] for name in condition.variables}
    gaps = [found for found in map(missing_rows, rows.values()) if found is not None]
    if gaps:
        present = ~np.logical_or.reduce(gaps)
        present[present] = holds(condition, {name: v[present] for name, v in rows.items()})
        return present
    result = np.asarray(condition.evaluate(rows, lambda *_: None))
    if result.dtype != bool and not ((result == 0) | (result == 1)).all():
        raise ValueError(
            f"subset must be true or false for each row, {_EXAMPLE}, but {condition.text!r} is not."
        )
    return result.astype(bool)
