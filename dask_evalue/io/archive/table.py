"""An xarray Dataset as a table, with a row for each point of its variables' dimensions."""

import copy
import itertools
import math
import uuid
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_evalue.errors import listing, warn
from dask_evalue.io.archive import checks, conventions
from dask_evalue.io.archive.blocks import plan, rereads, spans_of
from dask_evalue.io.archive.mosaic import Mosaic
from dask_evalue.io.archive.slicer import Slicer
from dask_evalue.io.archive.values import Block, Field, load, local_clock
from dask_evalue.io.frames import describe, refuse_duplicates
from dask_evalue.io.table import Column, Partitions, clock_key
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
    folder: Path | None  # to remove once all the nodes have run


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
        ancillary, axes = conventions.ancillary(dataset), conventions.find_axes(dataset)
        predictors -= ancillary | {n for n, v in self._variables.items() if "cf_role" in v.attrs}
        predictors -= {name for name, axis in axes.items() if axis == "time"}
        bounds = {
            conventions.attribute(v, key)
            for v in self._variables.values()
            for key in ("bounds", "climatology")
        }
        self.columns = {
            name: replace(self._describe(name), in_dot=name in predictors, axis=axes.get(name))
            for name, variable in self._variables.items()
            if not (name in bounds and conventions.is_date(variable))
        }

    def on(self, names: Sequence[str]) -> "ArchiveTable":
        """The same table, with "." kept to variables that add no dimension to `names`."""
        dims = set(self._dims(names))
        table = copy.copy(self)
        table.columns = {
            name: replace(column, in_dot=column.in_dot and set(self._variables[name].dims) <= dims)
            for name, column in self.columns.items()
        }
        return table

    def check_repetition(
        self, response: Sequence[str], names: Sequence[str], by: Collection[str]
    ) -> None:
        """Refuse, or warn of, `names` that would repeat the response in one selection."""
        split = self._dims([name for name in by if name in self._variables])
        checks.check_repetition(self.dataset, response, names, split)

    def variables(self, names: Sequence[str]) -> dict[str, xr.Variable]:
        """What a piece with the columns `names` is made from: those, and their dates' clocks."""
        unwarned = {name: self._stored(name) for name in names if name not in self._warned}
        self._warned.update(names)
        for message in checks.storage_warnings(unwarned):
            warn(message)
        if unwarned:
            mosaics = [self._mosaics[name] for name in names if name in self._mosaics]
            checks.check_overlap(self.dataset, mosaics)
        found = {name: self._variables[name] for name in names}
        for name in names:
            if self.columns[name].kind == "date" and (clock := self._clock(name)) is not None:
                found[clock_key(name)] = clock
        return found

    def partitions(self, names: Sequence[str], labels: Collection[str] = ()) -> Partitions:
        variables = self.variables(names)
        dims = self._dims(names)
        blocks, chunks = self._blocks(variables, dims)
        slicer = self._slicer(variables)
        nodes = [slicer.task(block.rows, block) for block in blocks.values()]
        lengths = [math.prod(block.shape) for block in blocks.values()]
        return Partitions(nodes, slicer.graph(), lengths, grid=dict(zip(dims, chunks, strict=True)))

    def tiles(
        self, names: Sequence[str], by: Sequence[str], most_cells: int, scratch: Path | None
    ) -> Tiles:
        """Cut along the dimensions `by` only, so that a cell's rows stay together.

        `most_cells` keeps short series from putting a whole archive into one task. Chunks that each
        hold a little of many cells are first copied to a new folder in `scratch`.
        """
        if len(set(by)) < len(by) or not set(by) <= set(self.dataset.dims):
            raise ValueError(
                f"by must name distinct dimensions among {listing(self.dataset.dims)}, "
                f"not {listing(by)}."
            )
        rest = [dim for dim in self._dims(names) if dim not in by]
        most_rows = most_cells * math.prod(self.dataset.sizes[dim] for dim in rest)
        variables = self.variables(names)
        blocks, chunks = self._blocks(variables, [*by, *rest], rest, most_rows)
        slicer, dims = self._slicer(variables), [*by, *rest]
        folder, stored = None, [self._planned(name) for name in names]
        repeats = rereads(stored, dict(zip(dims, chunks, strict=True)), rest)
        if repeats > 2 and sum(variable.size for variable in stored) > 4 * rows_per_block(1):
            if scratch:
                blocks, chunks = self._blocks(variables, dims, rest, most_rows, as_stored=False)
                slicer.stage(dims, folder := scratch / f".dask-evalue-{uuid.uuid4().hex}")
            else:
                warn(
                    f"The data are chunked along {listing(rest)}, so each chunk is used by "
                    f"{repeats:.0f} tasks. To read them once, set evalue.scratch in Dask's "
                    "configuration to a folder that every node sees."
                )
        nodes = {
            index[: len(by)]: slicer.task(partial(block.cells, len(by)), block)
            for index, block in blocks.items()
        }
        return Tiles(nodes, slicer.graph(), chunks[: len(by)], tuple(map(str, rest)), folder)

    def _slicer(self, variables: Mapping[str, xr.Variable]) -> "Slicer":
        return Slicer(variables, self._mosaics)

    def _stored(self, name: str) -> list[xr.Variable]:
        """The variable as each archive holds it."""
        if name in self._mosaics:
            return [part.variable for part in self._mosaics[name].parts]
        return [self._variables[name]]

    def _clock(self, name: str) -> xr.Variable | None:
        time = self._variables[name].to_base_variable()
        bounds, offset = conventions.bounds_of(self.dataset, name), conventions.utc_offset(time)
        if bounds is None and not offset:
            return None
        inputs = [time] if bounds is None else [time, bounds]
        if name in self.dataset.indexes:  # no longer than what is in memory already
            return time.copy(data=local_clock(offset, *(load(v, v.dims) for v in inputs)))
        chunks = dict.fromkeys(time.dims, max(1, int(rows_per_block(8) ** (1 / max(time.ndim, 1)))))
        return xr.apply_ufunc(
            partial(local_clock, offset),
            *(v.chunk({dim: chunks.get(dim, -1) for dim in v.dims}) for v in inputs),
            input_core_dims=[v.dims[time.ndim :] for v in inputs],
            dask="parallelized",
            output_dtypes=[time.dtype],
        )

    def _describe(self, name: str) -> Column:
        stored = self._stored(name)
        first = stored[0]
        if conventions.is_date(first):
            return Column("date")
        if "column" in first.encoding:  # it came from a table, and keeps its levels
            return first.encoding["column"]
        if isinstance(first.dtype, pd.CategoricalDtype):
            return describe(first.dtype)
        is_object = self._variables[name].dtype.kind == "O"
        if is_object and np.dtype(first.encoding.get("dtype", first.dtype)).kind in "iu":
            return Column("text")  # ids too long for a float
        known = first.dtype.kind == "O" and conventions.is_loaded(first)
        column = describe(first.dtype, first.values.ravel() if known else None)
        if column.kind != "number":
            return column
        single, step = column.single, 0.0
        for variable in stored:
            dtype = np.dtype(variable.encoding.get("dtype", float))
            single |= any(t.kind == "f" and t.itemsize <= 4 for t in (dtype, variable.dtype))
            if dtype.kind in "iu":
                scale = np.ravel(variable.encoding.get("scale_factor", 0))[0]
                step = max(step, abs(float(scale)))
        # Small integers become float32 when masked, but lose nothing by it.
        exact = not step and all(np.dtype(v.encoding.get("dtype")).kind in "iu" for v in stored)
        units = next(filter(None, map(conventions.units_of, stored)), None)
        return Column("number", single=single and not exact, step=step, units=units)

    def _dims(self, names: Sequence[str]) -> list[Hashable]:
        """The dimensions of `names` in an order that storage cannot change: by name, time last."""
        dims = {dim for name in names for dim in self._variables[name].dims}
        return sorted(dims, key=lambda dim: (self.is_time(str(dim)), str(dim)))

    def is_time(self, dim: str) -> bool:
        return dim.lower() == "time" or self.columns[dim].axis == "time"

    def _blocks(
        self,
        variables: Mapping[str, xr.Variable],
        dims: Sequence[Hashable],
        whole: Collection[Hashable] = (),
        most_rows: float = math.inf,
        as_stored: bool = True,
    ) -> tuple[dict[tuple[int, ...], Block], tuple[tuple[int, ...], ...]]:
        """The blocks by their index in the grid, and their lengths along each of `dims`."""
        names = [name for name in variables if name in self.columns]
        fields = [
            Field(name, variable.dims, self.columns[name].kind if name in names else "date")
            for name, variable in variables.items()
        ]
        sizes = {dim: self.dataset.sizes[dim] for dim in dims}
        rows = int(min(rows_per_block(len(names)), most_rows))
        chunks = tuple(
            plan([self._planned(n) for n in names if as_stored], sizes, rows, whole).values()
        )
        blocks = {}
        for cell in itertools.product(*(enumerate(spans_of(lengths)) for lengths in chunks)):
            region = {dim: span for dim, (_, span) in zip(dims, cell, strict=True)}
            blocks[tuple(index for index, _ in cell)] = Block(fields, region, sizes)
        return blocks, chunks

    def _planned(self, name: str) -> xr.Variable:
        """The variable whose chunks the blocks should follow. Contiguous files have none."""
        first = self._stored(name)[0]
        chunked = first.chunks or first.encoding.get("preferred_chunks")
        return self._variables[name] if chunked else first
