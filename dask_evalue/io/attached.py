"""Weights, offsets and groups that come as arrays, joined to a table as extra columns."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.task_spec import DataNode, Task, TaskRef

from dask_evalue.errors import listing
from dask_evalue.io.frames import describe
from dask_evalue.io.stored import check_indexes, is_instance, unwrap
from dask_evalue.io.table import Partitions, Piece, Scan, Table, count_rows


def attach(table: Table, arrays: Mapping[str, Any], scan: Scan) -> Table:
    """The table, with a column for each of `arrays`."""
    if not arrays:
        return table
    if hasattr(table, "dataset"):
        if all(is_instance(array, "xarray", "DataArray") for array in arrays.values()):
            import xarray as xr

            if extra := {d for a in arrays.values() for d in a.dims} - set(table.dataset.dims):
                raise ValueError(
                    f"weights, offset and groups must lie along the archive's dimensions, "
                    f"{listing(table.dataset.dims)}, but one has {listing(extra)}. Add it to the "
                    "Dataset, and give its name."
                )
            xr.align(table.dataset, *arrays.values(), join="exact")
            return type(table)(table.dataset.assign_coords(arrays))  # type: ignore[call-arg]
        raise TypeError(
            "An archive's rows have no order, so weights, offset and groups must each be a "
            "variable's name or a DataArray, not a plain array."
        )
    frame = getattr(table, "frame", None)
    check_indexes({"the data": frame, **arrays})
    return _Attached(table, arrays, scan) if arrays else table


class _Attached:
    stamp = None

    def __init__(self, table: Table, arrays: Mapping[str, Any], scan: Scan) -> None:
        self.table, self.scan, self.records = table, scan, getattr(table, "records", {})
        self.arrays = {name: unwrap(array, name) for name, array in arrays.items()}
        self.indexes = {name: a.index for name, a in arrays.items() if _is_series(a)}
        self.columns = dict(table.columns) | {
            name: replace(describe(array.dtype), in_dot=False)
            for name, array in self.arrays.items()
        }

    def partitions(self, names: Sequence[str], labels: Collection[str] = ()) -> Partitions:
        inner = self.table.partitions([n for n in names if n not in self.arrays], labels)
        lengths = count_rows(inner, self.scan)
        nodes, graph = list(inner.nodes), dict(inner.graph)
        for name, index in self.indexes.items() if hasattr(self.table, "frame") else ():
            if dask.is_dask_collection(index):  # NumPy's types have no time zone
                index = (index.astype(object) if hasattr(index.dtype, "tz") else index).values
            parts = _cut(name, index, lengths, graph)
            nodes = [Task(None, _same_index, n, name, p) for n, p in zip(nodes, parts, strict=True)]
        for name, array in self.arrays.items():
            if np.isnan(array.shape[0]):
                array = self.arrays[name] = array.copy().compute_chunk_sizes()
            parts = _cut(name, array, lengths, graph)
            nodes = [
                Task(None, _with_column, n, name, p) for n, p in zip(nodes, parts, strict=True)
            ]
        return Partitions(nodes, graph, lengths, inner.in_memory)


def _is_series(array: Any) -> bool:
    return isinstance(array, pd.Series) or is_instance(array, "dask.dataframe", "Series")


def _cut(name: str, array: Any, lengths: Sequence[int], graph: dict[Any, Any]) -> list[Any]:
    """A node for each partition's share of the array. What they need is added to `graph`."""
    starts = np.cumsum([0, *lengths]).tolist()
    if np.isnan(array.shape[0]):
        array = array.compute_chunk_sizes()
    if array.shape != (starts[-1],):
        raise ValueError(
            f"{name} must have one value for each of the data's {starts[-1]:,} rows, but "
            f"its shape is {array.shape}."
        )
    if not dask.is_dask_collection(array):
        return [DataNode(None, array[a:b]) for a, b in pairwise(starts)]
    array = array.rechunk((tuple(lengths),))
    graph.update(array.__dask_graph__())
    return [TaskRef(key) for key in array.__dask_keys__()]


def _same_index(piece: pd.DataFrame, name: str, labels: Any) -> pd.DataFrame:
    """Rows are paired by position. A partition that is numbered from 0 has no labels to differ."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if not piece.index.equals(pd.RangeIndex(len(piece))) or not index.is_monotonic_increasing:
        check_indexes({"the data": piece, name: index.to_series()})
    return piece


def _with_column(piece: Piece, name: str, values: Any) -> Piece:
    return {**{column: piece[column] for column in piece}, name: values}
