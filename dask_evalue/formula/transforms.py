"""Scalings, polynomials and splines, with state learnt once from all the rows."""

import ast
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from dask_evalue.arrays import Array
from dask_evalue.errors import DataError
from dask_evalue.formula.distribution import Distribution
from dask_evalue.formula.expressions import SCALINGS, function_name, settings
from dask_evalue.settings import enforce

State = dict[str, Any]  # as JSON holds it


def learn(call: ast.Call, column: Distribution | None) -> State:
    name, (arguments, keywords) = str(function_name(call)), settings(call)
    if column is None or column.low == column.high:
        raise DataError(f"{ast.unparse(call)} needs a column that varies. Remove the term.")
    count = int(column.counts.sum())
    if name not in SCALINGS:
        sizes = [*arguments, keywords.get("df"), keywords.get("degree")]
        widest = max((size for size in sizes if isinstance(size, int)), default=0)
        enforce("columns", widest, f"Columns of {ast.unparse(call)}", "Ask for fewer")
    state: State = {}
    sample = column.sample() if name not in SCALINGS else np.array([column.low, column.high])
    basis = _call(call, sample, state)
    if name in SCALINGS:  # formulaic has read the settings; the moments replace its estimates
        if state["center"] is not None and _learns(arguments, keywords, 0, "center"):
            state["center"] = column.mean
        if state["scale"] is not None and _learns(arguments, keywords, 1, "scale", "rescale"):
            squares = column.squares + count * (column.mean - (state["center"] or 0)) ** 2
            state["scale"] = np.sqrt(squares / (count - state["ddof"]))
    elif "norms2" in state:
        state["norms2"] = {k: v * count / len(sample) for k, v in state["norms2"].items()}
    spans_intercept = name not in SCALINGS and np.allclose(basis.sum(axis=1), 1)
    width = basis.shape[1] if basis.ndim == 2 else 1
    return {"learnt": _plain(state), "width": width, "spans_intercept": bool(spans_intercept)}


def apply(call: ast.Call, column: Array, state: State) -> Array:
    """A scaled column, or a matrix for a basis. Rows that are not finite give NaN."""
    finite = np.isfinite(column)
    learnt = dict(state["learnt"])
    if isinstance(learnt.get("constraints"), list):
        learnt["constraints"] = np.array(learnt["constraints"])
    scaling = function_name(call) in SCALINGS
    result = np.full(column.shape if scaling else (len(column), state["width"]), np.nan)
    if finite.any():
        result[finite] = _call(call, column[finite], learnt)
    return result


def _learns(arguments: list[Any], keywords: dict[str, Any], place: int, *names: str) -> bool:
    given = [*arguments[place : place + 1], *(keywords[n] for n in names if n in keywords)]
    return all(value is True for value in given)


def _call(call: ast.Call, column: Array, state: State) -> Array:
    name, (arguments, keywords) = str(function_name(call)), settings(call)
    if name == "bs":  # new data may lie a little beyond the old
        keywords.setdefault("extrapolation", "extend")
    try:
        result = TRANSFORMS[name](column, *arguments, **keywords, _state=state)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Cannot compute {ast.unparse(call)}: {error}") from None
    result = getattr(result, "__wrapped__", result)
    return np.column_stack(list(result.values())) if isinstance(result, dict) else result


def _plain(value: Any, top: bool = True) -> Any:
    if isinstance(value, dict):  # poly keeps its recurrence in dicts by degree
        plain = {key: _plain(item, False) for key, item in sorted(value.items())}
        return plain if top else list(plain.values())
    return np.asarray(value).tolist()
