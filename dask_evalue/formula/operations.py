"""The calls of a formula that look along a station's series: lags, running means and anomalies."""

import ast
import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from dask_evalue.formula.expressions import Expression, function_name, settings
from dask_evalue.settings import enforce

_USAGE = {
    "lag": "lag(x, k), with k a whole number of steps from 0 up",
    "lags": "lags(x, a, b), with whole numbers of steps 0 <= a <= b",
    "running_mean": "running_mean(x, k), with k a whole number of steps from 1 up",
    "anomaly": "anomaly(x) or anomaly(x, base=(first year, last year))",
}
_LONGEST = 2**31


@dataclass(frozen=True)
class Operation:
    """The mean of `argument` from `nearest` to `furthest` steps back, or else its anomaly."""

    function: str
    argument: Expression
    nearest: int = 0
    furthest: int = 0
    base: tuple[int, int] | None = None

    @classmethod
    def of(cls, call: ast.Call) -> "Operation":
        function, (arguments, keywords) = str(function_name(call)), settings(call)
        given = [*arguments, *keywords.values()]
        if not call.args or set(keywords) - {"base" if function == "anomaly" else "k"}:
            raise _misuse(call)
        argument = Expression(ast.unparse(call.args[0]))
        if not argument.variables or argument.stateful_calls or argument.is_whole_term:
            raise ValueError(
                f"{function}() takes variables, or arithmetic on them, but got {argument.text!r}. "
                f"Put a factor, scaling or basis outside it, as in scale({function}(...))."
            )
        match function, given:
            case "lag", [k] if _in_order(0, k):
                return cls(function, argument, k, k)
            case "running_mean", [k] if _in_order(1, k):
                enforce("terms", k, f"Steps of {ast.unparse(call)}", "Shorten the window")
                return cls(function, argument, 0, k - 1)
            case "anomaly", [] | [None]:
                return cls(function, argument)
            case "anomaly", [[first, last]] if _in_order(-_LONGEST, first, last):
                return cls(function, argument, base=(first, last))
        raise _misuse(call)


def find_operations(expressions: Iterable[Expression]) -> dict[str, Operation]:
    """By the text of its call, each after those inside it."""
    found: dict[str, Operation] = {}
    for expression in expressions:
        for call in expression.series_calls:
            operation = Operation.of(call)
            found |= find_operations([operation.argument]) | {ast.unparse(call): operation}
    return found


def stored_names(expressions: Iterable[Expression]) -> list[str]:
    """The variables of the data that the expressions use, inside an operation or not."""
    expressions = list(expressions)
    operations = find_operations(expressions)
    expressions += [operation.argument for operation in operations.values()]
    return list(dict.fromkeys(n for e in expressions for n in e.variables if n not in operations))


def spell_lags(factor: Expression) -> list[Expression]:
    """A factor for each step of the `lags` in this one. There are none if it has no `lags`."""
    tree = copy.deepcopy(factor.tree)
    calls: list[Any] = [node for node in ast.walk(tree) if function_name(node) == "lags"]
    if not calls:
        return []
    call, (steps, keywords) = calls[0], settings(calls[0])
    if len(calls) > 1:
        raise ValueError(f"A factor may hold lags() once, but {factor.text!r} has it twice.")
    if keywords or len(steps) != 2 or not _in_order(0, *steps):
        raise _misuse(call)
    enforce("terms", steps[1] - steps[0] + 1, f"Terms of {factor.text}", "Ask for fewer lags")
    factors = []
    for k in range(steps[0], steps[1] + 1):
        call.func, call.args = ast.Name("lag"), [call.args[0], ast.Constant(k)]
        factors.append(Expression.of(tree))
    return factors


def _in_order(least: int, *numbers: Any) -> bool:
    chain = [least, *numbers, _LONGEST]
    return all(type(number) is int for number in numbers) and chain == sorted(chain)


def _misuse(call: ast.Call) -> ValueError:
    return ValueError(
        f"Cannot use {ast.unparse(call)!r}. Write {_USAGE[str(function_name(call))]}."
    )
