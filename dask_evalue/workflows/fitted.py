"""`select_fitted`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.design.array_design import ArrayDesign
from dask_evalue.design.protocol import Layout
from dask_evalue.errors import listing
from dask_evalue.execution.passes import BlockPasses, Reader
from dask_evalue.execution.runner import Runner
from dask_evalue.io.axes import find_axes
from dask_evalue.io.frames import FrameTable
from dask_evalue.models.aliasing import Storage
from dask_evalue.models.basis import Basis
from dask_evalue.models.given import (
    Given,
    declared_groups,
    has_converged,
    own_form,
    refuse_unsuitable,
    require_maximum,
)
from dask_evalue.options import Options
from dask_evalue.procedure.analysis import Analysis
from dask_evalue.procedure.pipeline import resample
from dask_evalue.procedure.problem import FullFit
from dask_evalue.results.prediction import ArrayModel, Predictor
from dask_evalue.results.result import Result
from dask_evalue.settings import enforce
from dask_evalue.workflows.assembly import assemble
from dask_evalue.workflows.selecting import beside_arrays, select_design
from dask_evalue.workflows.setup import Notes, pose

_INCOMPLETE = "Every row of the fit needs finite scores and a group, but some lack it."
_NEED_ROWS = (
    "select_random",
    *("family", "weights", "offset", "subset", "na_values", "match"),
    *("refit", "screen", "checkpoint", "storage_options"),
)


def select_from(fitted: Any, options: Options, given: list[str]) -> Result:
    if not (hasattr(fitted, "model") and hasattr(fitted, "params")):
        raise TypeError(f"fitted must be what a statsmodels model's fit() gave, not {fitted!r}.")
    refused = [name for name in given if name in _NEED_ROWS]
    if refused := refused + [f"tune={options.tune}"] * (options.tune in ("cv", "holdout")):
        raise ValueError(f"A fitted model has settled {listing(refused)}. Use select() for that.")
    refuse_unsuitable(fitted)
    if options.groups is None:
        options = replace(options, groups=declared_groups(fitted))
    enforce("columns", np.size(fitted.params), "Parameters of the model", "Use select()")
    with Runner(options.client, options.progress) as runner:
        if own := own_form(fitted):
            result, always = _select_again(fitted, *own, replace(options, screen=None), runner)
        else:
            result, always = _select_given(Given(fitted), options, runner)
    exog = _column_names(fitted)[: fitted.model.exog.shape[1]]
    offset = any(np.any(getattr(fitted.model, name, None)) for name in ("offset", "exposure"))
    return replace(
        result,
        formula=getattr(fitted.model, "formula", None),
        family=f"statsmodels {type(fitted.model).__name__}",
        table=result.table.drop(index=always),
        _predictor=Predictor(ArrayModel(exog, {}), result._predictor.link, offset),
    )


def _select_again(
    fitted: Any, family: Any, arrays: dict[str, Any], options: Options, runner: Runner
) -> tuple[Result, list[str]]:
    """From the model's own data, so that the answer is that of `select`."""
    names, X = _column_names(fitted), arrays["X"]
    # Whitening leaves no column of ones, and the intercept is then a forced term.
    intercept = "Intercept" in names and bool((X[:, names.index("Intercept")] == 1).all())
    columns = [name for name in names if not (intercept and name == "Intercept")]
    values = arrays | {"X": X[:, [names.index(name) for name in columns]]}
    values |= beside_arrays(options) | _own_axes(fitted, options)
    design = ArrayDesign(values, columns, intercept, {}, runner.compute)
    design.layout = _layout(fitted, design.layout)
    always = [name for name in columns if name == "Intercept"]
    options = replace(options, family=family, keep=(*options.keep, *always))
    result = select_design(design, None, options, runner, Notes(), None)
    if result.n_dropped > result.missing.get("zero weight", 0):
        raise ValueError(_INCOMPLETE)
    if has_converged(fitted) and result.full.converged and not result.aliased:
        gaps = (pd.Series(np.asarray(fitted.params), names) - result.full.coef) / result.full.stderr
        require_maximum(abs(gaps).max() if result.full.scale > 1e-20 * np.var(arrays["y"]) else 0)
    return result, always


def _select_given(model: Given, options: Options, runner: Runner) -> tuple[Result, list[str]]:
    (n_rows, size), notes, names = model.scores.shape, Notes(), _column_names(model.fitted)
    if any(axis is not None for axis in options.axes.values()):
        raise TypeError(
            f"time and space need each row's residual, which {model.name} does not give. Pass "
            "groups=, or use select() with family=."
        )
    if _own_axes(model.fitted, options) and options.groups is None:
        notes(
            f"The data have a time, but {model.name} can be resampled only as independent rows "
            "or groups. Pass groups=, or use select() with family=."
        )
    values = {"X": model.scores, "y": np.zeros(n_rows), **beside_arrays(options)}
    design = ArrayDesign(values, names, False, {}, runner.compute)
    design.layout = _layout(model.fitted, design.layout)
    width = model.model.exog.shape[1]
    always = [name for i, name in enumerate(names) if name == "Intercept" or i >= width]
    problem = pose(design, replace(options, keep=(*options.keep, *always)), notes)
    rows = BlockPasses(Reader(runner, design))
    if rows.total("count", len) != n_rows:
        raise ValueError(_INCOMPLETE)
    order = np.argsort(~np.isin(design.layout.owners, list(problem.forced)), kind="stable")
    zeros = np.zeros(size)
    basis = Basis(order, False, n_rows, n_rows, zeros, 0.0, np.eye(size), zeros, 0.0)
    storage, estimate = Storage(zeros, zeros, zeros, zeros), model.fit(rows, basis)
    full = FullFit(problem, rows, np.arange(size), storage, model, estimate, {})
    analysis = Analysis(resample(full, None, None), rows)
    result = assemble(analysis, analysis.choose(), design, rows.summary)
    return replace(result, warnings=notes.said), always


def _own_axes(fitted: Any, options: Options) -> dict[str, Any]:
    """Those that `select` would find in the model's data, unless any were declared."""
    data, labels = fitted.model.data, fitted.model.data.row_labels
    frame = getattr(data, "frame", None)
    if labels is None or any(axis is not None for axis in options.axes.values()):
        return {}
    if not isinstance(frame, pd.DataFrame) or not frame.columns.is_unique:
        frame = pd.DataFrame(index=labels)
    elif len(frame) != len(labels):
        frame = frame.iloc[np.setdiff1d(range(len(frame)), data.missing_row_idx)]
    table = FrameTable(frame, {})
    axes = find_axes(table, (), options.axes, {})
    return axes.read(table.with_columns(axes.columns))


def _column_names(fitted: Any) -> list[str]:
    data, exog = fitted.model.data, fitted.model.exog
    names = [str(name) for name in data.param_names]
    if len(names) != len(fitted.params) or names[: exog.shape[1]] != data.xnames[: exog.shape[1]]:
        raise TypeError("The model's parameters must begin with one for each predictor.")
    for index in np.flatnonzero((exog == 1).all(axis=0))[:1]:
        names[index] = "Intercept"
    return names


def _layout(fitted: Any, plain: Layout) -> Layout:
    """With the formula's terms, if there was one."""
    data, columns = fitted.model.data, list(plain.columns)
    of_column = list(columns)
    spec = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    slices = getattr(spec, "term_name_slices", None) or getattr(spec, "term_slices", {})
    for term, where in slices.items():
        for name in spec.column_names[where]:  # type: ignore[union-attr]
            if name in columns and name != "Intercept":
                of_column[columns.index(name)] = str(term)
    terms = list(dict.fromkeys(of_column))
    factors = [set(term.split(":")) if spec else {term} for term in terms]
    return replace(
        plain,
        response=str(data.ynames),
        terms=terms,
        owners=np.array([terms.index(term) for term in of_column], dtype=int),
        parents=[frozenset(i for i, f in enumerate(factors) if f < own) for own in factors],
    )
