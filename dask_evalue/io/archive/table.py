"""An xarray Dataset as a table, with a row for each point of its variables' dimensions."""

import copy
import itertools
import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from dask_evalue.errors import listing, warn
from dask_evalue.io.archive.blocks import plan
from dask_evalue.io.archive.files import masks_zeros
from dask_evalue.io.archive.merge import Mosaic, Region
from dask_evalue.io.archive.values import Block, Field, load
from dask_evalue.io.frames import describe, refuse_duplicates
from dask_evalue.io.table import Column, Partitions
from dask_evalue.settings import rows_per_block


@dataclass(frozen=True)
class Tiles:
    """Nodes that each give, by name, arrays of shape (cells of the tile, rows of a cell).

    Cells run in C order over `by`, and rows in C order over `rest`. The arrays are read-only.
    """

    nodes: dict[tuple[int, ...], Any]
    graph: Mapping[Any, Any]
    chunks: tuple[tuple[int, ...], ...]  # the tiles' lengths along each of `by`
    rest: tuple[str, ...]  # the other dimensions, whole in every tile


class ArchiveTable:
    """The columns are the data variables, the coordinates, and the dimensions without one."""

    def __init__(
        self,
        dataset: xr.Dataset,
        mosaics: Mapping[str, Mosaic] | None = None,
        stamp: str | None = None,
    ) -> None:
        self.dataset = dataset
        self.stamp = stamp
        self._mosaics = mosaics or {}
        self._warned: set[str] = set()
        names = dict.fromkeys([*dataset.data_vars, *dataset.coords, *dataset.dims])
        refuse_duplicates([str(name) for name in names], "the Dataset")
        self._variables = {str(name): dataset[name].variable for name in names}
        predictors = {str(name) for name, array in dataset.data_vars.items() if array.ndim}
        predictors -= _ancillary(dataset)
        self.columns = {name: self._describe(name, name in predictors) for name in self._variables}

    def on(self, names: Sequence[str]) -> "ArchiveTable":
        """The same table, with "." kept to variables that add no dimension to `names`."""
        dims = set(self._dims(names))
        table = copy.copy(self)
        table.columns = {
            name: replace(column, in_dot=column.in_dot and set(self._variables[name].dims) <= dims)
            for name, column in self.columns.items()
        }
        return table

    def partitions(self, names: Sequence[str], labels: Collection[str] = ()) -> Partitions:
        blocks, _ = self._blocks(names, self._dims(names))
        slicer = _Slicer(self._variables, self._mosaics)
        nodes = [Task(None, block.rows, *slicer.nodes(block)) for block in blocks.values()]
        lengths = [math.prod(block.shape) for block in blocks.values()]
        return Partitions(nodes, slicer.graph(), lengths)

    def tiles(self, names: Sequence[str], by: Sequence[str], most_cells: int = 256) -> Tiles:
        """Cut along the dimensions `by` only, so that a cell's rows stay together.

        `most_cells` keeps short series from putting a whole archive into one task.
        """
        if len(set(by)) < len(by) or not set(by) <= set(self.dataset.dims):
            raise ValueError(
                f"by must name distinct dimensions among {listing(self.dataset.dims)}, "
                f"not {listing(by)}."
            )
        rest = [dim for dim in self._dims(names) if dim not in by]
        most_rows = most_cells * math.prod(self.dataset.sizes[dim] for dim in rest)
        blocks, chunks = self._blocks(names, [*by, *rest], rest, most_rows)
        slicer = _Slicer(self._variables, self._mosaics)
        nodes = {
            index[: len(by)]: Task(None, block.cells, len(by), *slicer.nodes(block))
            for index, block in blocks.items()
        }
        return Tiles(nodes, slicer.graph(), chunks[: len(by)], tuple(map(str, rest)))

    def _stored(self, name: str) -> list[xr.Variable]:
        """The variable as each archive holds it."""
        if name in self._mosaics:
            return [part.variable for part in self._mosaics[name].parts]
        return [self._variables[name]]

    def _describe(self, name: str, in_dot: bool) -> Column:
        stored = self._stored(name)
        first = stored[0]
        if first.dtype.kind != "O":
            column = describe(first.dtype)
        elif " since " in str(first.encoding.get("units")):
            column = Column("date")
        else:  # look at the values only if that reads nothing
            loaded = isinstance(first, xr.IndexVariable) or not (first.encoding or first.chunks)
            column = describe(first.dtype, first.values.ravel() if loaded else None)
        if column.kind != "number":
            return replace(column, in_dot=in_dot)
        single, step = column.single, 0.0
        for variable in stored:
            dtype = np.dtype(variable.encoding.get("dtype", float))
            single |= any(t.kind == "f" and t.itemsize <= 4 for t in (dtype, variable.dtype))
            if dtype.kind in "iu":
                scale = np.ravel(variable.encoding.get("scale_factor", 0))[0]
                step = max(step, abs(float(scale)))
        # Small integers become float32 when masked, but lose nothing by it.
        exact = not step and all(np.dtype(v.encoding.get("dtype")).kind in "iu" for v in stored)
        return Column("number", single=single and not exact, step=step, in_dot=in_dot)

    def _dims(self, names: Sequence[str]) -> list[Hashable]:
        """The dimensions of `names` in an order that storage cannot change: by name, time last."""
        dims = {dim for name in names for dim in self._variables[name].dims}
        return sorted(dims, key=lambda dim: (self.is_time(str(dim)), str(dim)))

    def is_time(self, dim: str) -> bool:
        marked = dim.lower() == "time" or self._variables[dim].attrs.get("axis") == "T"
        return marked or self.columns[dim].kind == "date"

    def _blocks(
        self,
        names: Sequence[str],
        dims: Sequence[Hashable],
        whole: Collection[Hashable] = (),
        most_rows: float = math.inf,
    ) -> tuple[dict[tuple[int, ...], Block], tuple[tuple[int, ...], ...]]:
        """The blocks by their index in the grid, and their lengths along each of `dims`."""
        self._warn_of_masked_zeros(names)
        fields = [Field(n, self._variables[n].dims, self.columns[n].kind) for n in names]
        sizes = {dim: self.dataset.sizes[dim] for dim in dims}
        variables = [self._planned(name) for name in names]
        chunks = tuple(
            plan(variables, sizes, int(min(rows_per_block(len(names)), most_rows)), whole).values()
        )
        blocks = {}
        for cell in itertools.product(*(enumerate(_spans(lengths)) for lengths in chunks)):
            region = {dim: span for dim, (_, span) in zip(dims, cell, strict=True)}
            blocks[tuple(index for index, _ in cell)] = Block(fields, region, sizes)
        return blocks, chunks

    def _planned(self, name: str) -> xr.Variable:
        """The variable whose chunks the blocks should follow. Contiguous files have none."""
        first = self._stored(name)[0]
        chunked = first.chunks or first.encoding.get("preferred_chunks")
        return self._variables[name] if chunked else first

    def _warn_of_masked_zeros(self, names: Sequence[str]) -> None:
        unwarned = [name for name in names if name not in self._warned]
        if masked := [name for name in unwarned if any(map(masks_zeros, self._stored(name)))]:
            self._warned.update(masked)
            warn(
                f"The zarr store has fill_value=0 for {listing(masked)}, so every zero there is "
                "read as missing. If the zeros are real, as on dry days, run "
                f"raw = xr.open_zarr(path, decode_cf=False); del raw[{masked[0]!r}].attrs"
                "['_FillValue'], and pass xr.decode_cf(raw) as the data."
            )


class _Slicer:
    """Makes a node for each variable's slice of a block, and keeps the graph behind them."""

    def __init__(self, variables: Mapping[str, xr.Variable], mosaics: Mapping[str, Mosaic]) -> None:
        self._variables = variables
        self._mosaics = mosaics
        self._arrays: dict[Any, Any] = {}  # Dask arrays of one chunk, by its key

    def nodes(self, block: Block) -> list[Any]:
        return [self._node(field, block.region) for field in block.fields]

    def graph(self) -> Mapping[Any, Any]:
        if not self._arrays:
            return {}
        arrays = list(self._arrays.values())
        merged = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
        return dict(arrays[0].__dask_optimize__(merged, list(self._arrays)))

    def _node(self, field: Field, region: Region) -> Any:
        if field.name in self._mosaics:
            layout, slices = self._mosaics[field.name].cut(region)
            return Task(None, layout.assemble, *(self._read(s, field.dims) for s in slices))
        variable = self._variables[field.name]
        return self._read(variable.isel(region, missing_dims="ignore"), field.dims)

    def _read(self, piece: xr.Variable, dims: Sequence[Hashable]) -> Any:
        if piece.chunks is None:
            bare = piece.to_base_variable()
            bare.attrs, bare.encoding = {}, {}  # they would be pickled with every task
            return Task(None, load, DataNode(None, bare), DataNode(None, dims))
        array = piece.transpose(*dims).data.rechunk(-1, method="tasks")
        key = (array.name, *[0] * array.ndim)
        self._arrays[key] = array
        return Task(None, np.asarray, TaskRef(key))


def _spans(lengths: Sequence[int]) -> Iterator[slice]:
    return itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(lengths)]))


def _ancillary(dataset: xr.Dataset) -> set[str]:
    """The variables that describe the grid: cell bounds and map projections."""
    return {
        word.rstrip(":")
        for variable in dataset.variables.values()
        for key in ("bounds", "climatology", "grid_mapping")
        for word in str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()
    }
