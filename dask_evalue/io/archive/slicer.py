"""The nodes that read a block's slice of each variable."""

import itertools
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from dask_evalue.io.archive.blocks import plan, spans_of
from dask_evalue.io.archive.conventions import is_loaded
from dask_evalue.io.archive.mosaic import Mosaic, Region
from dask_evalue.io.archive.staging import Slab, Staged
from dask_evalue.io.archive.values import Block, Field, load
from dask_evalue.settings import rows_per_block


class Slicer:
    """Makes a node for each variable's slice of a block, and keeps the graph behind them."""

    def __init__(self, variables: Mapping[str, xr.Variable], mosaics: Mapping[str, Mosaic]) -> None:
        self._variables, self._mosaics = dict(variables), dict(mosaics)
        self._readers: dict[str, Callable[[list[slice]], Any]] = {}
        self._arrays: dict[str, Any] = {}  # Dask arrays, by name
        self._keys: dict[Any, None] = {}  # those of their chunks that are used
        self._staging: dict[Any, Any] = {}

    def task(self, function: Callable[..., Any], block: Block) -> Task:
        return Task(None, function, *(self._node(field, block.region) for field in block.fields))

    def graph(self) -> Mapping[Any, Any]:
        if not self._keys:
            return self._staging
        arrays = list(self._arrays.values())
        merged = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
        return dict(arrays[0].__dask_optimize__(merged, list(self._keys))) | self._staging

    def stage(self, dims: Sequence[Hashable], folder: Path) -> None:
        """Have each stored variable on all of `dims` read once, and copied to `folder` with its
        axes in that order. Slices then come from there.
        """
        written: list[TaskRef] = []
        done = f"staged-{folder.name}"
        for name, variable in self._variables.items():
            if set(variable.dims) != set(dims) or is_loaded(variable) or variable.dtype.hasobject:
                continue
            chunks = plan([variable], {dim: variable.sizes[dim] for dim in dims}, rows_per_block(4))
            order, slabs = [variable.dims.index(dim) for dim in dims], []
            for box in itertools.product(*map(spans_of, chunks.values())):
                key = (f"stage-{folder.name}", len(written))
                slabs.append(Slab(folder / str(len(written)), box))
                node = self._node(Field(name, variable.dims, ""), dict(zip(dims, box, strict=True)))
                self._staging[key] = Task(
                    key, partial(slabs[-1].write, variable.dtype, order), node
                )
                written.append(TaskRef(key))
            index = f"slabs-{folder.name}-{len(written)}"
            self._staging[index] = DataNode(index, Staged(slabs, variable.dtype, order))
            self._readers[name] = partial(_from_stage, TaskRef(index), TaskRef(done))
            self._mosaics.pop(name, None)
        self._staging[done] = Task(done, _wait, *written)

    def _node(self, field: Field, region: Region) -> Any:
        if field.name in self._mosaics:
            layout, slices = self._mosaics[field.name].cut(region)
            return Task(None, layout.assemble, *(self._read(s, field.dims) for s in slices))
        if field.name not in self._readers:
            self._readers[field.name] = self._reader(self._variables[field.name])
        return self._readers[field.name]([region.get(dim, slice(None)) for dim in field.dims])

    def _reader(self, variable: xr.Variable) -> Callable[[list[slice]], Any]:
        """xarray takes a millisecond to slice a variable: too long to spend on each block."""
        if variable.chunks is not None:
            starts = [itertools.accumulate(own, initial=0) for own in variable.chunks]
            edges = [{start: index for index, start in enumerate(own)} for own in starts]
            return partial(self._of_chunks, variable, variable.data, edges)
        if is_loaded(variable):
            values: Any = np.asarray(variable.values)
            return lambda spans: DataNode(None, values[*spans, ...])
        stored = _Unread(variable)
        return lambda spans: Task(None, stored, DataNode(None, tuple(spans)))

    def _of_chunks(
        self, variable: xr.Variable, array: Any, edges: list[dict[int, int]], spans: list[slice]
    ) -> Any:
        ends = [span.indices(size)[:2] for span, size in zip(spans, array.shape, strict=True)]
        if not all(
            a in own and b in own and a < b for (a, b), own in zip(ends, edges, strict=True)
        ):
            return self._read(variable[tuple(spans)], variable.dims)
        ranges = [range(own[a], own[b]) for (a, b), own in zip(ends, edges, strict=True)]
        keys = [(array.name, *index) for index in itertools.product(*ranges)]
        self._arrays[array.name] = array
        self._keys |= dict.fromkeys(keys)
        return Task(None, partial(_join, list(map(len, ranges))), *map(TaskRef, keys))

    def _read(self, piece: xr.Variable, dims: Sequence[Hashable]) -> Any:
        if piece.chunks is None:
            return Task(None, partial(_Unread(piece), dims=dims))
        array = piece.transpose(*dims).data.rechunk(-1, method="tasks")
        self._arrays[array.name], key = array, (array.name, *[0] * array.ndim)
        self._keys[key] = None
        return Task(None, np.asarray, TaskRef(key))


class _Unread:
    """A variable that is still in its file. Dask would read all of a bare one to name each task."""

    def __init__(self, variable: xr.Variable) -> None:
        self._variable, self._token = variable.to_base_variable(), uuid.uuid4().hex
        self._variable.attrs, self._variable.encoding = {}, {}  # they would be pickled too

    def __dask_tokenize__(self) -> str:
        return self._token

    def __call__(self, spans: tuple[slice, ...] = (), dims: Sequence[Hashable] = ()) -> np.ndarray:
        return load(self._variable[spans or ...], dims or self._variable.dims)


def _from_stage(staged: TaskRef, done: TaskRef, spans: list[slice]) -> Task:
    return Task(None, Staged.read, staged, DataNode(None, spans), done)


def _wait(*_: Any) -> None:
    pass


def _join(counts: list[int], *chunks: Any) -> np.ndarray:
    """Chunks in C order, with so many along each axis."""
    parts = list(map(np.asarray, chunks))
    for axis, count in reversed(list(enumerate(counts))):
        if count > 1:
            parts = [
                np.concatenate(parts[i : i + count], axis) for i in range(0, len(parts), count)
            ]
    return parts[0]
