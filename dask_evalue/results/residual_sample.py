"""A fit's residuals with their times and places: all of them, or whole stations if too many."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.arrays import scramble
from dask_evalue.design.series.extending import stored_columns
from dask_evalue.errors import TooFewRowsError
from dask_evalue.formula.condition import holds
from dask_evalue.io.axes import Axes, find_axes
from dask_evalue.io.table import Piece, clock_key, piece_length
from dask_evalue.models.links import inverse_link
from dask_evalue.results.equations import Equation, FormulaModel, scan_alone
from dask_evalue.results.prediction import ArrayModel
from dask_evalue.results.record import Record

_MOST_ROWS = 500_000


@dataclass(frozen=True)
class Sample:
    """The first rows in an order that is random between stations, and by time within one."""

    rows: pd.DataFrame
    n_rows: int

    @classmethod
    def of(cls, rows: pd.DataFrame, n_rows: int) -> "Sample":
        if len(rows) > _MOST_ROWS:
            rows = rows.sort_values(["rank", *["time"] * ("time" in rows)])[:_MOST_ROWS]
        return cls(rows, n_rows)

    def merge(self, other: "Sample") -> "Sample":
        both = pd.concat([self.rows, other.rows], ignore_index=True)
        return Sample.of(both, self.n_rows + other.n_rows)


def sample_residuals(result: Record, data: Any) -> Sample:
    """Rows have observed, fitted and weight, and any of time, stamp, station, lat and lon."""
    predictor = result._predictor
    if isinstance(predictor.model, ArrayModel):
        X, y = predictor.pair(data)
        fitted = predictor.predict(result.fit, X, None, False, True)
        rows = pd.DataFrame({"observed": np.asarray(y, float), "fitted": np.asarray(fitted)})
        return _sample(rows.assign(weight=1.0))
    predictor.check_offset(None)
    model = predictor.with_response()
    equation, parts = (
        model.equation(result.fit, True),
        (model.response, model.weights, model.subset),
    )
    names = [*equation.variables, *(name for part in parts if part for name in part.variables)]
    table, columns = model.open(data, names)
    axes = find_axes(*stored_columns(table, columns), _declared(result.options), {})
    columns = list(dict.fromkeys([*columns, *axes.columns]))
    labels = [name for name in columns if table.columns[name].kind == "text"]
    look = partial(_look, replace(model, history=None), equation, predictor.known_link(), axes)
    sample = scan_alone("residuals", table.partitions(columns, labels), look)
    if sample is None:
        within = f" that meet the fit's subset, {model.subset.text}" if model.subset else ""
        raise TooFewRowsError(f"The data must have complete rows{within}, but they have none.")
    return sample


def _declared(options: dict[str, Any]) -> dict[str, Any]:
    """The columns that the fit named. Dependence that it was told to ignore is looked for too."""
    space = options.get("space")
    named = {"station": space}
    if isinstance(space, list | tuple):
        named = dict(zip(("lat", "lon"), space, strict=True))
    named["time"] = options.get("time")
    return {role: name for role, name in named.items() if name not in (None, "auto", "(array)")}


def _look(
    model: FormulaModel, equation: Equation, link: Any, axes: Axes, piece: Piece
) -> Sample | None:
    assert model.response is not None
    columns = {
        "observed": equation.numbers(model.response, piece),
        "fitted": inverse_link(link, equation(piece)),
        "weight": equation.numbers(model.weights, piece) if model.weights else 1.0,
    }
    rows = pd.DataFrame(columns | axes.read(piece), pd.RangeIndex(piece_length(piece)))
    if axes.time and axes.time.kind == "date" and not axes.time.part:
        clock = clock_key(axes.time.column)
        rows["stamp"] = pd.Series(piece[clock if clock in piece else axes.time.column]).array
    if model.subset:
        rows = rows[holds(model.subset, model.encoder.read(piece, model.subset.variables))]
    sample = _sample(rows)
    return sample if sample.n_rows else None


def _sample(rows: pd.DataFrame) -> Sample:
    rows = rows[np.isfinite(rows["observed"] - rows["fitted"]) & (rows["weight"] > 0)]
    if "time" in rows:
        keys = rows["station"].to_numpy() if "station" in rows else np.zeros(len(rows))
    else:
        keys = (rows["observed"] - rows["fitted"]).to_numpy()
    return Sample.of(rows.assign(rank=scramble(keys.view(np.uint64) + 1)), len(rows))
