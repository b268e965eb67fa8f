"""The Python inside a formula, interpreted against a fixed list of functions.

Nothing here calls `eval`, so neither a column's name nor a saved result can run code.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.errors import listing
from dask_evalue.formula.survival import survival

_NUMPY = """
    abs absolute arccos arcsin arcsinh arctan arctan2 cbrt ceil clip cos cosh deg2rad exp exp2
    expm1 floor hypot log log10 log1p log2 maximum minimum mod power rad2deg radians round sign
    sin sinh sqrt square tan tanh where
"""
FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _NUMPY.split()}
FUNCTIONS |= {"I": lambda values: values, "exp10": lambda values: 10.0**values}
FUNCTIONS |= {"Surv": survival, "strata": lambda *labels: labels[0]}
SCALINGS = ("center", "scale", "standardize")
BASES = ("poly", "bs", "cr", "cs", "cc")
SERIES = ("lag", "lags", "running_mean", "anomaly")  # a table computes these, as variables
_WHOLE_TERMS = ("C", "offset", *BASES)
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.logical_not,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")

# Given a call of a function that has state, and its first argument, its value.
Stateful = Callable[[ast.Call, Any], Any]


@dataclass(frozen=True)
class Expression:
    text: str
    is_name: bool = False  # the text is a variable's name, whatever characters it has

    @classmethod
    def of(cls, tree: ast.expr) -> "Expression":
        """Written as a user would, with backticks around unusual names."""
        text = ast.unparse(tree)
        for node in ast.walk(tree):
            if function_name(node) == "Q" and (name := variable_name(node)) and "`" not in name:
                text = text.replace(ast.unparse(node), f"`{name}`")
        return cls(text)

    @cached_property
    def tree(self) -> ast.expr:
        if self.is_name:
            return ast.Name(self.text)
        source = _QUOTED.sub(lambda match: match[1] or f"Q({match[2]!r})", self.text)
        try:
            return ast.parse(source.strip(), mode="eval").body
        except SyntaxError as error:
            raise ValueError(f"{self.text!r} is not a valid expression: {error.msg}.") from None

    @cached_property
    def function(self) -> str | None:
        """The outermost function, if there is one."""
        return function_name(self.tree)

    @property
    def is_whole_term(self) -> bool:
        return self.function in _WHOLE_TERMS

    @cached_property
    def nodes(self) -> list[ast.expr]:
        """The parts that stand for rows. Listing them refuses whatever is not allowed."""
        nodes = [self.tree]
        for node in nodes:
            if node is not self.tree and function_name(node) in _WHOLE_TERMS:
                raise self._refusal(f"{function_name(node)}() cannot be inside another function")
            nodes.extend(self._operands(node))
        return nodes

    @cached_property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(filter(None, map(variable_name, self.nodes))))

    @cached_property
    def series_calls(self) -> list[ast.Call]:
        return [n for n in self.nodes if isinstance(n, ast.Call) and function_name(n) in SERIES]

    @cached_property
    def stateful_calls(self) -> list[ast.Call]:
        calls = [n for n in self.nodes if isinstance(n, ast.Call)]
        calls = [call for call in calls if function_name(call) in (*SCALINGS, *BASES)]
        for call in calls:
            if any(function_name(inner) in SCALINGS for inner in ast.walk(call.args[0])):
                raise self._refusal("functions that learn from the data cannot be nested")
        if calls and self.function == "C":
            raise self._refusal("the levels of C() cannot be learnt from a scaled column")
        return calls

    def evaluate(
        self, values: Mapping[str, Any], stateful: Stateful, node: ast.expr | None = None
    ) -> Any:
        """The value of the whole expression, or of one of its nodes."""
        node = node or self.tree
        if name := variable_name(node):
            return values[name]
        if isinstance(node, ast.Constant):
            return node.value if isinstance(node.value, str) else np.float64(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.Attribute):
            return _CONSTANTS[ast.unparse(node)]
        operands = [self.evaluate(values, stateful, part) for part in self._operands(node)]
        function = function_name(node)
        if function in ("C", "offset"):
            return operands[0]
        try:
            with np.errstate(all="ignore"):  # the rows that go wrong are counted later
                if isinstance(node, ast.Compare):
                    return self._compare(node.ops, operands)
                return self._apply(node, function, [_widen(part) for part in operands], stateful)
        except TypeError as error:
            raise self._refusal(
                f"its arguments are of the wrong number or kind ({error})"
            ) from None

    def _compare(self, ops: list[ast.cmpop], sides: list[Any]) -> Any:
        if isinstance(ops[0], ast.In | ast.NotIn):
            found = reduce(
                np.logical_or, (self._compare([ast.Eq()], [sides[0], s]) for s in sides[1:])
            )
            return found if isinstance(ops[0], ast.In) else ~found
        results = []
        for op, pair in zip(ops, pairwise(sides), strict=True):
            compare = _OPERATORS[type(op)]
            left, right = pair if isinstance(op, ast.Eq | ast.NotEq) else self._as_ranks(list(pair))
            if isinstance(left, pd.Categorical) and np.ndim(right) == 0:  # once for each label
                results.append(compare(np.asarray(left.categories, object), right)[left.codes])
            else:
                results.append(compare(_widen(left), _widen(right)))
        return reduce(np.logical_and, results)

    def _as_ranks(self, sides: list[Any]) -> list[Any]:
        """An ordered factor is compared by its own order, and not by the alphabet."""
        orders = [side.categories for side in sides if getattr(side, "ordered", False)]
        if not orders:
            return sides
        if not orders[0].equals(orders[-1]):
            raise self._refusal("the two factors order their levels differently")
        ranks = []
        for side in sides:
            labels = np.atleast_1d(np.asarray(side, dtype=object))
            ranks.append(
                side.codes if getattr(side, "ordered", False) else orders[0].get_indexer(labels)
            )
            if (ranks[-1] < 0).any():
                if orders[0].dtype.kind in "iuf" and orders[0].is_monotonic_increasing:
                    return sides
                unknown = labels[ranks[-1] < 0][0]
                raise self._refusal(f"{unknown!r} is not among the levels {listing(orders[0])}")
        return ranks

    @staticmethod
    def _apply(node: Any, function: str | None, operands: list[Any], stateful: Stateful) -> Any:
        if function in FUNCTIONS:
            if function == "round" and len(operands) == 2:
                operands[1] = int(operands[1])
            if len(operands) > getattr(FUNCTIONS[function], "nin", 3):
                raise TypeError("too many arguments")  # NumPy would write into the extra one
            return FUNCTIONS[function](*operands)
        if function:
            return stateful(node, np.asarray(operands[0], dtype=float))
        apply = _OPERATORS[type(node.op)]
        return reduce(apply, operands) if isinstance(node, ast.BoolOp) else apply(*operands)

    def _operands(self, node: ast.expr) -> list[ast.expr]:
        if variable_name(node) or isinstance(node, ast.Constant) or ast.unparse(node) in _CONSTANTS:
            return []
        match node:
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return [left, right]
            case ast.BinOp(op=ast.BitXor()):
                raise ValueError(f"Cannot use {self.text!r}: write a power with **, not with ^.")
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return [operand]
            case ast.BoolOp(_, parts):
                return parts
            case ast.Compare(_, [_, _, *_], rest) if any(map(_is_bitwise, rest)):
                raise ValueError(
                    f"Cannot use {self.text!r}: & and | bind before comparisons. Put brackets "
                    "around each comparison, or write 'and' and 'or'."
                )
            case ast.Compare(left, ops, rest) if all(type(op) in _OPERATORS for op in ops):
                return [left, *rest]
            case ast.Compare(
                left, [ast.In() | ast.NotIn()], [ast.List(items) | ast.Tuple(items)]
            ) if items:
                return [left, *items]
            case ast.Call(_, args, []) if function_name(node) in FUNCTIONS:
                return args
            case ast.Call(_, [first, *_]) if function_name(node) in (*SCALINGS, *_WHOLE_TERMS):
                return [first]
        known = listing(["C", *SERIES, *SCALINGS, *BASES, *FUNCTIONS], most=99)
        raise self._refusal(f"a formula may use only arithmetic, comparisons and {known}")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"Cannot use {self.text!r}: {reason}. Compute it as a column of the data instead."
        )


def function_name(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return re.sub(r"^(np|numpy)\.", "", ast.unparse(node.func))


def settings(call: ast.Call) -> tuple[list[Any], dict[str, Any]]:
    """A call's arguments after the first, which must be literals."""
    try:
        keywords = {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
        return [ast.literal_eval(argument) for argument in call.args[1:]], keywords
    except ValueError:
        raise ValueError(
            f"The settings in {ast.unparse(call)!r} must be written out as numbers, strings or "
            "lists, not as names."
        ) from None


@lru_cache(maxsize=1024)
def variable_name(node: ast.AST) -> str | None:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
        case ast.Call() if function_name(node) in SERIES:
            return ast.unparse(node)
        case ast.Attribute(base, part) if ast.unparse(node) not in _CONSTANTS:
            return (inner := variable_name(base)) and f"{inner}.{part}"
    return None


def _is_bitwise(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _widen(values: Any) -> Any:
    """Arithmetic is in float64, so that small integers cannot overflow."""
    if isinstance(values, pd.Categorical):
        return np.asarray(values, dtype=object)
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return values.astype(np.float64, copy=False)
    return values
