"""NumPy, Dask and zarr arrays, and their pandas and xarray wrappers, cut into the same rows."""

import sys
from collections.abc import Mapping, Sequence, Sized
from functools import cached_property
from itertools import pairwise
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.task_spec import DataNode, Task, TaskRef
from scipy import sparse

from dask_evalue.arrays import Array
from dask_evalue.errors import listing
from dask_evalue.settings import rows_per_block
from dask_evalue.storage import nodes

TILE_WIDTH = 1024


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` that does not import the module: if nobody has, the value is not from it."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def unwrap(value: Any, name: str) -> Any:
    """An array that can be sliced. Missing values of any kind survive."""
    if is_instance(value, "xarray", "DataArray"):
        return value.data
    is_frame = isinstance(value, pd.DataFrame) or is_instance(value, "dask.dataframe", "DataFrame")
    if is_frame and (text := [c for c, dtype in value.dtypes.items() if dtype.kind not in "biuf"]):
        raise ValueError(
            f"{name} must hold numbers, but {listing(text)} does not. Use select() with a "
            "formula, which codes factors and dates."
        )
    if dask.is_dask_collection(value) and hasattr(value, "to_dask_array"):
        numeric = value.ndim == 2 or (value.dtype.kind in "biuf" and _extension(value.dtype))
        numeric &= not (name.startswith("groups") and value.dtype.kind in "iu")  # ids past 2⁵³
        plain = value.astype(float) if numeric else value
        return (plain.astype(object) if _extension(plain.dtypes) else plain).to_dask_array()
    if isinstance(value, pd.DataFrame):
        return value.astype(float).to_numpy()
    if isinstance(value, pd.Series | pd.Index):
        return value.array if _extension(value.dtype) else value.to_numpy()
    if sparse.issparse(value):
        return sparse.csr_array(value)
    if isinstance(value, str | bytes) or (
        not isinstance(value, Sized) and not hasattr(value, "__array__")
    ):
        raise TypeError(f"{name} must be an array, but it is {value!r}. For files, use select().")
    lazy = dask.is_dask_collection(value) or hasattr(value, "chunks")
    return value if lazy or isinstance(value, pd.Categorical) else np.asanyarray(value)


def _extension(dtype: Any) -> bool:
    return isinstance(dtype, pd.api.extensions.ExtensionDtype)


def check_indexes(values: Mapping[str, Any]) -> None:
    """Rows are paired by position, so labels that say otherwise are an error."""
    indexes = {}
    for name, value in values.items():
        if isinstance(value, pd.Series | pd.DataFrame):
            indexes[name] = value.index
        elif is_instance(value, "xarray", "DataArray") and value.dims[0] in value.indexes:
            indexes[name] = value.indexes[value.dims[0]]
    for (first, a), (second, b) in pairwise(indexes.items()):
        if len(a) == len(b) and not a.equals(b):
            raise ValueError(
                f"{first} and {second} must have the same index, but theirs differ. Align them, "
                "or pass .to_numpy() to pair the rows by position."
            )


class Aligned:
    """Arrays of one length, with a node for any block of rows of each."""

    def __init__(self, arrays: Mapping[str, Any], tiled: bool = False) -> None:
        lead = next(iter(arrays.values()))
        for name, array in arrays.items():
            if array.shape[0] != lead.shape[0]:
                raise ValueError(
                    f"All arrays must have the same number of rows, but {next(iter(arrays))} has "
                    f"{lead.shape[0]:,} and {name} has {array.shape[0]:,}."
                )
        self.lengths, self.widths = _chunks(lead, tiled)
        self.starts = np.cumsum([0, *self.lengths]).tolist()
        self.arrays = dict(arrays)
        for array in arrays.values():
            if is_instance(array, "zarr", "Array") and hasattr(array.store, "root"):
                nodes.needs(f"{array.store.root}/{array.path}")

    @cached_property
    def _lazy(self) -> dict[str, Any]:
        """Put off until needed: a huge graph takes minutes, and the call may yet be refused."""
        lazy = {
            name: array if array.chunks[0] == self.lengths else array.rechunk({0: self.lengths})
            for name, array in self.arrays.items()
            if dask.is_dask_collection(array)
        }
        # Optimised together, so that a response made from X does not make X twice.
        return dict(zip(lazy, dask.optimize(*lazy.values()), strict=True))

    @cached_property
    def graph(self) -> dict[Any, Any]:
        graph: dict[Any, Any] = {}
        for array in self._lazy.values():
            graph.update(array.__dask_graph__())
        return graph

    def node(self, name: str, block: int, columns: Array | None = None) -> Any:
        array, rows = self.arrays[name], slice(self.starts[block], self.starts[block + 1])
        if name in self._lazy:
            return self._lazy_node(name, block, columns)
        where: Any = rows if columns is None else (rows, _as_slice(columns))
        if hasattr(array, "chunks"):
            return Task(None, _read, array, where)
        return DataNode(None, array[where])

    def _lazy_node(self, name: str, block: int, columns: Array | None) -> Any:
        chunks, key = self._lazy[name].chunks, self._lazy[name].name
        if len(chunks) == 1 or (columns is None and len(chunks[1]) == 1):
            return TaskRef((key, block, *[0] * (len(chunks) - 1)))
        if columns is not None and not len(columns):
            return DataNode(None, np.empty((self.lengths[block], 0)))
        edges = np.cumsum([0, *chunks[1]])
        columns = np.arange(edges[-1]) if columns is None else columns
        homes = np.searchsorted(edges, columns, side="right") - 1
        parts = [
            Task(None, _take, TaskRef((key, block, j)), _as_slice(columns[homes == j] - edges[j]))
            for j in np.unique(homes).tolist()
        ]
        return Task(None, _side_by_side, *parts)


def _chunks(array: Any, tiled: bool) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The lengths of the row blocks, and the widths of the column tiles."""
    n_rows, width = array.shape[0], array.shape[1] if array.ndim > 1 else 1
    if dask.is_dask_collection(array):
        return array.chunks[0], array.chunks[1] if tiled else (width,)
    stored = (*getattr(array, "chunks", (1, 1)), 1)
    tile = max(TILE_WIDTH // stored[1], 1) * stored[1] if tiled else max(width, 1)
    size = max(rows_per_block(min(tile, width)) // stored[0], 1) * stored[0]
    return _cut(n_rows, size), _cut(width, tile)


def _cut(total: int, size: int) -> tuple[int, ...]:
    return tuple(min(size, total - start) for start in range(0, total or 1, size))


def _as_slice(columns: Array) -> slice | Array:
    """`columns` is sorted."""
    if not len(columns):
        return slice(0, 0)
    first, last = int(columns[0]), int(columns[-1])
    return slice(first, last + 1) if last - first == len(columns) - 1 else columns


def _read(array: Any, where: Any) -> Array:
    return getattr(array, "oindex", array)[where]


def _take(chunk: Array, columns: slice | Array) -> Array:
    return chunk[:, columns]


def _side_by_side(*parts: Sequence[Array]) -> Any:
    masked = any(isinstance(part, np.ma.MaskedArray) for part in parts)
    return parts[0] if len(parts) == 1 else (np.ma if masked else np).concatenate(parts, axis=1)
