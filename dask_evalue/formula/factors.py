"""The levels of a categorical factor, and the contrasts that code them."""

import ast
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from dask_evalue.arrays import Array
from dask_evalue.errors import listing
from dask_evalue.formula.expressions import Expression, settings
from dask_evalue.io.labels import Labels, label_keys, locate, plain
from dask_evalue.settings import enforce

_CONTRASTS = {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name)
    for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")
} | {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")}
_NUMBER = re.compile(r"\s*[-+]?((0|[1-9]\d*)([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?\s*")


def order_levels(factor: Expression, seen: Labels, declared: Sequence[Any] | None) -> list[Any]:
    """The levels that occur: in the declared order if there is one, and otherwise sorted."""
    labels = [plain(label) for label in seen.columns[0]]
    if factor.is_name and declared is None:
        _refuse_numbers(factor.text, labels)
    way_out = "Use it as groups= or in a random term such as (1 | g), or leave it out"
    enforce("levels", len(labels), f"Levels of {factor.text!r}", way_out)
    written = _arguments(factor).get("levels")
    declared = ast.literal_eval(written) if written else declared
    ranks = locate(level_keys(declared), seen.keys) if declared else np.full(len(labels), -1)
    if written and (ranks < 0).any():
        unlisted = [label for label, rank in zip(labels, ranks, strict=True) if rank < 0]
        raise ValueError(f"{factor.text} must list every level, but lacks {listing(unlisted)}.")
    order = sorted(
        range(len(labels)),
        key=lambda i: (ranks[i] < 0, ranks[i], isinstance(labels[i], str), labels[i]),
    )
    return [labels[index] for index in order]


def level_keys(levels: Sequence[Any]) -> Array:
    return label_keys(np.array([plain(level) for level in levels], dtype=object))


def level_numbers(factor: Expression, known: Array, values: Any) -> Array:
    numbers = locate(known, label_keys(values))
    if (numbers < 0).any():
        unseen = map(plain, pd.unique(np.asarray(values)[numbers < 0]))
        raise ValueError(
            f"Every level of {factor.text!r} must have been seen in the fit, but "
            f"{listing(unseen)} was not. Leave those rows out, or set them to NaN."
        )
    return numbers


def coding(factor: Expression, levels: list[Any], reduced: bool) -> tuple[Array, list[str]]:
    """A row of the design for each level, and the names of the columns."""
    if not reduced or len(levels) < 2:  # a lone level is a constant, and is reported as one
        return np.eye(len(levels)), [f"{factor.text}[{level}]" for level in levels]
    contrasts = _contrasts(_arguments(factor).get("contrasts"), factor)
    matrix = contrasts.get_coding_matrix(levels, reduced_rank=True)
    pattern = contrasts.get_factor_format(levels, reduced_rank=True)
    return matrix.to_numpy(float), [pattern.format(name=factor.text, field=c) for c in matrix]


def _arguments(factor: Expression) -> dict[str, ast.expr]:
    if not isinstance(factor.tree, ast.Call) or factor.function != "C":
        return {}
    arguments = {str(keyword.arg): keyword.value for keyword in factor.tree.keywords}
    if len(factor.tree.args) > 1:
        arguments["contrasts"] = factor.tree.args[1]
    if len(factor.tree.args) > 2 or set(arguments) - {"contrasts", "levels"}:
        raise ValueError(f"C() takes a column, contrasts and levels=, but got {factor.text!r}.")
    return arguments


def _contrasts(node: ast.expr | None, factor: Expression) -> Any:
    if node is None:
        return _CONTRASTS["contr.treatment"]()
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if ast.unparse(call.func) not in _CONTRASTS:
        raise ValueError(f"The contrasts in {factor.text!r} must be one of {listing(_CONTRASTS)}.")
    arguments, keywords = settings(ast.Call(call.func, [node, *call.args], call.keywords))
    return _CONTRASTS[ast.unparse(call.func)](*arguments, **keywords)


def _refuse_numbers(name: str, labels: list[Any]) -> None:
    """Text that is mostly numbers is a numeric column with a stray word, not a factor."""
    numbers = {label for label in labels if _NUMBER.fullmatch(str(label))}
    measured = len(numbers) > 3 and any(not str(label).isdigit() for label in numbers)
    if 2 * len(numbers) > len(labels) and (measured or len(numbers) > 20):
        words = [label for label in labels if label not in numbers]
        fault = f"also has {listing(words, 3)}" if words else "they are stored as text"
        raise ValueError(
            f"{name!r} holds numbers, but {fault}. Convert it with pd.to_numeric, declaring or "
            f"correcting any words, or write C({name}) if it really is a factor."
        )
