"""`select_fitted`."""

from dataclasses import replace
from typing import Any

import numpy as np

from dask_evalue.design.array_design import ArrayDesign
from dask_evalue.design.protocol import Layout
from dask_evalue.errors import listing
from dask_evalue.execution.passes import BlockPasses, Reader
from dask_evalue.execution.runner import Runner
from dask_evalue.models.aliasing import Storage
from dask_evalue.models.basis import Basis
from dask_evalue.models.given import Given, declared_groups
from dask_evalue.options import Options
from dask_evalue.procedure.choosing import choose
from dask_evalue.procedure.pipeline import resample
from dask_evalue.procedure.problem import FullFit
from dask_evalue.results.prediction import ArrayModel, Predictor
from dask_evalue.results.result import Result
from dask_evalue.settings import enforce
from dask_evalue.workflows.assembly import assemble
from dask_evalue.workflows.setup import Notes, pose

_NEED_ROWS = ("family", "weights", "offset", "na_values", "refit", "screen", "checkpoint")


def select_from(fitted: Any, options: Options, given: list[str]) -> Result:
    if not (hasattr(fitted, "model") and hasattr(fitted, "params")):
        raise TypeError(f"fitted must be what a statsmodels model's fit() gave, not {fitted!r}.")
    refused = [name for name in given if name in _NEED_ROWS]
    if refused := refused + [f"tune={options.tune}"] * (options.tune in ("cv", "holdout")):
        raise ValueError(f"A fitted model has settled {listing(refused)}. Use select() for that.")
    model, notes = Given(fitted), Notes()
    if options.groups is None:
        options = replace(options, groups=declared_groups(fitted))
    n_rows, size = model.scores.shape
    enforce("columns", size, "Parameters of the model", "Use select(), which can screen")
    with Runner(options.client, options.progress) as runner:
        values = {"X": model.scores, "y": np.zeros(n_rows), **options.roles}
        design = ArrayDesign(values, None, False, {}, runner.compute)
        design.layout, always = _layout(fitted, design.layout)
        problem = pose(design, options, notes)
        problem = replace(problem, forced=problem.forced | always)
        rows = BlockPasses(Reader(runner, design))
        if rows.total("count", len) != n_rows:
            raise ValueError(
                "Every row of the fit needs finite scores and a group, but some lack it."
            )
        order = np.argsort(~np.isin(design.layout.owners, list(problem.forced)), kind="stable")
        zeros = np.zeros(size)
        basis = Basis(order, False, n_rows, n_rows, zeros, 0.0, np.eye(size), zeros, 0.0)
        storage, estimate = Storage(zeros, zeros, zeros, zeros), model.fit(rows, basis)
        found = resample(
            FullFit(problem, rows, np.arange(size), storage, model, estimate, {}), None, None
        )
        result = assemble(found, choose(found, rows, None), design, rows.summary)
    exog = list(design.layout.columns[: fitted.model.exog.shape[1]])
    offset = any(np.any(getattr(fitted.model, name, None)) for name in ("offset", "exposure"))
    return replace(
        result,
        formula=getattr(fitted.model, "formula", None),
        table=result.table.drop(index=[design.layout.terms[term] for term in always]),
        warnings=notes.said,
        _predictor=Predictor(ArrayModel(exog, {}), model.link, offset),
    )


def _layout(fitted: Any, plain: Layout) -> tuple[Layout, frozenset[int]]:
    """The formula's terms, if there was one; and the terms that are never candidates."""
    data, width = fitted.model.data, fitted.model.exog.shape[1]
    columns = [str(name) for name in data.param_names]
    if len(columns) != len(plain.columns) or columns[:width] != list(data.xnames)[:width]:
        raise TypeError("The model's parameters must begin with one for each predictor.")
    exog = fitted.model.exog
    for index in np.flatnonzero((exog == 1).all(axis=0))[:1]:
        columns[index] = "Intercept"
    of_column = list(columns)
    spec = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    slices = getattr(spec, "term_name_slices", None) or getattr(spec, "term_slices", {})
    for term, where in slices.items():
        for name in spec.column_names[where]:  # type: ignore[union-attr]
            if name in columns and name != "Intercept":
                of_column[columns.index(name)] = str(term)
    terms = list(dict.fromkeys(of_column))
    factors = [set(term.split(":")) if spec else {term} for term in terms]
    layout = replace(
        plain,
        response=str(data.ynames),
        terms=terms,
        columns=columns,
        owners=np.array([terms.index(term) for term in of_column]),
        parents=[frozenset(i for i, f in enumerate(factors) if f < own) for own in factors],
    )
    always = {"Intercept", *columns[width:]}
    return layout, frozenset(index for index, term in enumerate(terms) if term in always)
