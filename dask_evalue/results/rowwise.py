"""Apply a function to each row of some data, and give the answers in the data's own shape."""

import itertools
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.task_spec import Task

from dask_evalue.arrays import Array
from dask_evalue.design.series.extending import stored_columns
from dask_evalue.io.nodes import array_node
from dask_evalue.io.stored import is_instance
from dask_evalue.io.table import Partitions, Piece

Columns = Mapping[str, Array]


def map_rows(
    function: Callable[..., Columns],
    outputs: Sequence[str],
    data: Any,
    table: Any,
    columns: Sequence[str],
    *arrays: Any,
) -> Any:
    """A frame, or a Dataset for an archive, of `function(piece, *arrays)`. It is lazy if they are.

    `table` is `data`, opened. A pandas frame is never lazy.
    """
    dataset, frame = getattr(table, "dataset", None), getattr(table, "frame", None)
    if not columns:  # a model with no variables still predicts at every point
        names = table.columns if dataset is None else dataset.data_vars
        columns = [max(names, key=lambda name: 0 if dataset is None else dataset[name].ndim)]
    partitions = table.partitions(columns, [c for c in columns if table.columns[c].kind == "text"])
    graph, name = dict(partitions.graph), f"predict-{uuid.uuid4().hex}"
    extras = [array_node(array, graph) for array in arrays]
    work = partial(_frame, function, outputs, frame is not None)
    keys = [(name, i) for i in range(len(partitions.nodes))]
    graph |= {k: Task(k, work, n, *extras) for k, n in zip(keys, partitions.nodes, strict=True)}
    if dataset is not None:
        result = _dataset(graph, keys, outputs, partitions, table, columns)
        given = data if isinstance(data, list | tuple) else [data]
        at_hand = all(map(_is_in_memory, given)) and not any(map(dask.is_dask_collection, arrays))
        return result.load() if at_hand else result
    if isinstance(frame, pd.DataFrame):
        get = dask.base.get_scheduler() if any(map(dask.is_dask_collection, arrays)) else None
        return pd.concat((get or dask.get)(graph, keys)).set_axis(frame.index)
    import dask.dataframe as dd

    meta = pd.DataFrame(columns=outputs, dtype=float)
    meta = meta if frame is None else meta.set_axis(frame._meta.index)
    is_divided = frame is not None and frame.npartitions == len(keys)
    divisions = frame.divisions if is_divided else (None,) * (len(keys) + 1)  # type: ignore[union-attr]
    return dd.from_graph(graph, meta, divisions, keys, "prediction")


def map_columns(function: Callable[[Columns], Columns], outputs: Sequence[str], rows: Any) -> Any:
    """The same kind of thing as `rows`, which `map_rows` gave, with other columns."""
    if isinstance(rows, pd.DataFrame):
        found = function({name: rows[name].to_numpy() for name in rows})
        return pd.DataFrame({name: found[name] for name in outputs}, rows.index)
    if hasattr(rows, "map_partitions"):
        meta = pd.DataFrame(index=rows._meta.index, columns=outputs, dtype=float)
        return rows.map_partitions(partial(map_columns, function, outputs), meta=meta)
    import xarray as xr

    stacked = xr.apply_ufunc(
        partial(_stacked, function, list(rows), outputs),
        *rows.values(),
        output_core_dims=[["\0output"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"\0output": len(outputs)}},
    )
    return xr.Dataset({name: stacked[..., i] for i, name in enumerate(outputs)})


def _stacked(function: Any, names: Sequence[str], outputs: Sequence[str], *arrays: Array) -> Array:
    found = function(dict(zip(names, np.broadcast_arrays(*arrays), strict=True)))
    return np.stack([found[name] for name in outputs], axis=-1)


def _is_in_memory(item: Any) -> bool:
    kinds = (("xarray", "Dataset"), ("xarray", "DataArray"), ("pandas", "DataFrame"))
    known = isinstance(item, pd.Series) or any(is_instance(item, *kind) for kind in kinds)
    return known and not dask.is_dask_collection(item)


def _frame(
    function: Callable[..., Columns],
    outputs: Sequence[str],
    indexed: bool,
    piece: Piece,
    *arrays: Any,
) -> pd.DataFrame:
    found = function(piece, *arrays)
    index = getattr(piece, "index", None) if indexed else None
    return pd.DataFrame({name: found[name] for name in outputs}, index, dtype=float)


def _dataset(
    graph: dict[Any, Any],
    keys: Sequence[Any],
    outputs: Sequence[str],
    partitions: Partitions,
    table: Any,
    columns: Sequence[str],
) -> Any:
    import dask.array as da
    import xarray as xr

    grid, dataset, variables = partitions.grid or {}, table.dataset, {}
    # The answer is laid out as the largest variable is.
    stored = [dataset[name] for name in stored_columns(table, columns)[1]]
    lead = max(stored, key=lambda array: array.ndim, default=xr.DataArray())
    boxes = list(itertools.product(*map(enumerate, grid.values())))
    for output in outputs:
        name, picks = f"{output}-{keys[0][0]}", {}
        for box, key in zip(boxes, keys, strict=True):
            place, shape = (name, *(i for i, _ in box)), tuple(length for _, length in box)
            picks[place] = Task(place, _box, graph[key].ref(), output, shape)
        array = da.Array(graph | picks, name, tuple(grid.values()), dtype=float)
        even: dict[Any, Any] = dict(
            zip(grid, array.chunksize, strict=True)
        )  # zarr takes only even chunks
        variable = xr.Variable(tuple(grid), array).chunk(even | dict(lead.variable.chunksizes))
        variables[output] = variable.transpose(*lead.dims, ...)
    coords = {name: c for name, c in dataset.coords.items() if set(c.dims) <= set(grid)}
    return xr.Dataset(variables, coords)


def _box(frame: pd.DataFrame, name: str, shape: tuple[int, ...]) -> Array:
    return frame[name].to_numpy().reshape(shape)
