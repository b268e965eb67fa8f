"""The option `subset`: a condition in the formula's language."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.formula.expressions import Expression, variable_name
from dask_evalue.io.variables import Variable, missing_rows

_EXAMPLE = "such as \"season == 'DJF' and year >= 1950\""


def parse_condition(text: str) -> Expression:
    condition = Expression(text)
    if not condition.variables or condition.stateful_calls or condition.is_whole_term:
        raise ValueError(f"subset must compare variables of the data, {_EXAMPLE}, not {text!r}.")
    return condition


def check_condition(condition: Expression, variables: Mapping[str, Variable]) -> None:
    """Numbers never equal text, so such a comparison would keep all rows or none."""
    for node in condition.nodes:
        if not isinstance(node, ast.Compare):
            continue
        sides = [side for s in (node.left, *node.comparators) for side in getattr(s, "elts", [s])]
        words = [s.value for s in sides if isinstance(s, ast.Constant) and isinstance(s.value, str)]
        names = [n for n in filter(None, map(variable_name, sides)) if not variables[n].is_text]
        if words and names:
            is_date = variables[names[0]].kind == "date" and not variables[names[0]].part
            fix = "Compare its parts, as in year >= 1950" if is_date else "Leave out the quotes"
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
