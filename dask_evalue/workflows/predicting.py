"""`predict_each`."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_evalue.arrays import Array
from dask_evalue.design.series.stations import check_counted
from dask_evalue.io.archive.conventions import find_axes
from dask_evalue.io.sources import open_table
from dask_evalue.io.table import Piece
from dask_evalue.results.cell_models import CellModel
from dask_evalue.results.equations import require_columns
from dask_evalue.results.rowwise import map_rows
from dask_evalue.results.several import Several


def predict_by(maps: Any, data: Any) -> Any:
    model = CellModel.of(maps)
    if model.link is None or model.needs_offset:
        raise ValueError(
            "predict_each needs one of statsmodels' own links, and any offset as a column of the "
            "data, but these maps were made otherwise. Select again."
        )
    keys, coef = model.cells(maps, "column_coef")
    data, labels = _with_stations(model, maps, data), [v.column for v in model.labels.values()]
    table, columns = model.formula.open(data, model.variables)
    require_columns(labels, table.columns)
    if hasattr(table, "dataset"):
        check_counted(table.dataset, labels, maps.sizes)
    columns = list(dict.fromkeys([*columns, *labels]))
    function = partial(_predict, model.bare())
    if several := Several.of(model.link):
        return map_rows(function, several.outputs, data, table, columns, keys, coef)
    return map_rows(function, ["prediction"], data, table, columns, keys, coef)["prediction"]


def _predict(model: CellModel, piece: Piece, keys: Array, coef: Array) -> dict[str, Array]:
    cells = model.locate(piece, keys)
    if several := Several.of(model.link):
        known = np.where(np.isnan(coef[:, :1]), np.nan, np.nan_to_num(coef))
        etas = [model.eta(piece, cells, own) for own in several.by_predictor(known)]
        return several.finish(etas, model.offset(piece))
    return {"prediction": model.mean(piece, cells, coef)}


def _with_stations(model: CellModel, maps: xr.Dataset, data: Any) -> Any:
    """Indices alone, or a grid alone, are taken to every station of the maps."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    table = open_table(data, {}, model.formula.match)
    labels = [name for name, variable in model.labels.items() if not variable.part]
    if not hasattr(table, "dataset") or all(name in table.columns for name in labels):
        return data
    dims = set(maps["column_coef"].dims) - {"column"}
    places = [name for name, axis in find_axes(maps).items() if axis in ("latitude", "longitude")]
    kept = {
        name: maps[name].variable.compute()
        for name in (*labels, *places)
        if set(maps[name].dims) <= dims
    }
    return [xr.Dataset(coords=kept), *items]
