"""Series along an archive's time axis. A block reads its own times, and those it looks back on."""

import math
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Task

from dask_evalue.arrays import Array
from dask_evalue.design.series.records import find_records, learn_from_records
from dask_evalue.design.series.stations import check_counted, grid_keys, label_columns
from dask_evalue.formula import cycles
from dask_evalue.formula.cycles import Cycle, find_stations
from dask_evalue.formula.history import (
    History,
    Stored,
    Window,
    as_series,
    looking_back,
    make_keys,
    split_keys,
)
from dask_evalue.io.archive.mosaic import Region
from dask_evalue.io.archive.slicer import Slicer
from dask_evalue.io.archive.table import ArchiveTable
from dask_evalue.io.archive.values import Block, Field
from dask_evalue.io.nodes import array_node
from dask_evalue.io.table import clock_key
from dask_evalue.io.variables import Variable

_COEFFICIENT = "\0coefficient"
_WORTH_SHARING = 2**16  # bytes


def axis_times(table: ArchiveTable, time: str) -> Array:
    variables = table.variables([time])
    return variables.get(clock_key(time), variables[time]).values


class SeriesArchive(ArchiveTable):
    """`source`, with the columns of `history`. An anomaly can be read once it has its cycle."""

    def __init__(self, source: ArchiveTable, history: History) -> None:
        vars(self).update(vars(source))
        times = axis_times(source, history.time)
        self.source, self.history = source, replace(history, clock=history.clock.on(times))
        self.time_dim = source.dataset[history.time].dims[0]
        self.keys = make_keys(history.clock.steps(times, history.time))
        self.order = np.argsort(self.keys)
        if (np.diff(self.keys[self.order]) == 0).any():
            raise ValueError(
                f"The data must have one time for each step of {history.clock}, as in the fit, but "
                f"{history.time!r} has more. Average them first, with resample."
            )
        self.columns = source.columns | history.describe(source.columns)
        self.whole = find_records(source, history)
        self.means: dict[str, xr.Variable] = {}
        self._variables = dict(source._variables)
        self._declare()

    def applying(self) -> "SeriesArchive":
        """With the cycles that the history has brought, matched to the stations by label."""
        for name, cycle in self.history.cycles.items():
            dims, keys, labels = grid_keys(self.dataset, cycle.columns)
            check_counted(
                self.dataset, cycle.columns, dict(zip(cycle.dims, cycle.keys.shape, strict=False))
            )
            places = find_stations(cycle.keys, keys.ravel(), labels, name)
            values = cycle.rows[places].reshape(*keys.shape, -1)
            self.means[name] = xr.Variable((*dims, _COEFFICIENT), values)
        self._declare()
        return self

    def learning(self, window: Window | None, compute: Callable | None) -> "SeriesArchive":
        """A table whose cycles come from the window's rows. Without `compute` they stay lazy."""
        table = SeriesArchive(self.source, self.history)
        names, found = self.history.anomalies, {}
        known = learn_from_records(self.history, self.whole, window)
        for name in names:
            inner = [n for n in table.history.offsets([name]) if n in table.means]
            table._settle(inner, compute)
            if name in known:
                table.means[name] = xr.Variable(_COEFFICIENT, known[name].values)
            else:
                table.means[name] = table._learn(name, window)
            table._declare()
        table._settle(names, compute)
        for name, mean in table.means.items():
            columns = label_columns(self.dataset, mean.dims[:-1])
            dims, keys, _ = grid_keys(self.dataset, columns)
            found[name] = Cycle(columns, keys, mean.transpose(*dims, ...).data, dims)
        table.history = replace(table.history, cycles=found)
        return table

    def _settle(self, names: Sequence[str], compute: Callable | None) -> None:
        if compute and names:
            self.means.update(zip(names, compute(*(self.means[n] for n in names)), strict=True))

    def _learn(self, name: str, window: Window | None) -> xr.Variable:
        history = self.history
        teachers = history.teachers(name, window)
        columns = [history.inputs[n].column if n in history.inputs else n for n in teachers]
        variables = self.variables(list(dict.fromkeys([*columns, history.time])))
        dims = self.axes([*columns, history.time])
        blocks, chunks = self._blocks(variables, dims)
        slicer, key = self._slicer(variables), f"annual-cycle-{uuid.uuid4().hex}"
        summing, graph = partial(_sums, replace(history, cycles={}), name, window), {}
        for index, block in blocks.items():
            steps = split_keys(self.keys[block.region[self.time_dim]])[0]
            node = slicer.series(teachers, dims, block.region)
            graph[key, *index, 0] = Task((key, *index, 0), summing, steps, block.shape, node)
        layout = (*chunks[:-1], (1,) * len(chunks[-1]), (cycles.n_sums(history.clock),))
        parts = da.Array({**slicer.graph(), **graph}, key, layout, dtype=float)
        solved = parts.sum(axis=-2).map_blocks(
            partial(cycles.solve, history.clock),
            chunks=(*chunks[:-1], (cycles.n_coefficients(history.clock),)),
            meta=np.empty((0,) * len(dims)),
        )
        return xr.Variable((*dims[:-1], _COEFFICIENT), solved)

    def axes(self, names: Sequence[str]) -> list[Hashable]:
        """The dimensions that `names` are computed on, with time last."""
        return [*(dim for dim in self._dims(names) if dim != self.time_dim), self.time_dim]

    def _declare(self) -> None:
        """Give each new column a stand-in with its dimensions."""
        for name, operation in self.history.operations.items():
            spanned = set(self._dims(list(map(self._column, operation.argument.variables))))
            spanned |= set(self.means[name].dims[:-1]) if name in self.means else set()
            dims = [*sorted(spanned - {self.time_dim}, key=str), self.time_dim]
            shape = [self.dataset.sizes[dim] for dim in dims]
            self._variables[name] = xr.Variable(dims, np.broadcast_to(np.nan, shape))

    def _column(self, name: str) -> str:
        return self.history.inputs[name].column if name in self.history.inputs else name

    def _inputs(self, names: Sequence[str]) -> list[str]:
        """The stored columns that the new ones among `names` are made from."""
        made = self.history.only(name for name in names if name in self.history.operations)
        return [variable.column for variable in made.inputs.values()]

    def variables(self, names: Sequence[str]) -> dict[str, xr.Variable]:
        self.source.variables(self._inputs(names))  # for its checks
        made = {name: self._variables[name] for name in names if name in self.history.operations}
        return self.source.variables([name for name in names if name not in made]) | made

    def _planned(self, name: str) -> xr.Variable:
        stored = map(self.source._planned, self._inputs([name]) or [name])
        return max(stored, key=lambda variable: variable.ndim)

    def _slicer(self, variables: Mapping[str, xr.Variable]) -> "_SeriesSlicer":
        columns = [variable.column for variable in self.history.inputs.values()]
        return _SeriesSlicer(self, {**self.source.variables(columns), **variables})


class _SeriesSlicer(Slicer):
    def __init__(self, table: SeriesArchive, variables: Mapping[str, xr.Variable]) -> None:
        super().__init__(variables, table._mosaics)
        self.table, self.history = table, replace(table.history, cycles={})
        self._cycle_nodes: dict[Any, Any] = {}
        self._shared: dict[Any, Any] = {}

    def task(self, function: Callable[..., Any], block: Block) -> Task:
        made = [field.name for field in block.fields if field.name in self.history.operations]
        if not made:
            return super().task(function, block)
        # A stored column that is looked back on comes from the same reading.
        inputs = self.history.only(made).inputs
        made += [
            f.name
            for f in block.fields
            if f.name in inputs and self._variables[f.name].dtype.kind == "f"
        ]
        dims = self.table.axes(made)
        stored = [self._node(f, block.region) for f in block.fields if f.name not in made]
        series = self.series(made, dims, block.region)
        return Task(None, partial(_with_series, function, block, dims), series, *stored)

    def series(self, names: Sequence[str], dims: Sequence[Hashable], region: Region) -> Task:
        """A node that gives `names` in a region, each on `dims` or broadcastable to them."""
        table, history = self.table, self.history.only(names)
        keys, offsets = table.keys[region[table.time_dim]], history.offsets(names)
        given, reads, nodes = {}, {}, []
        for name, variable in history.inputs.items():
            if name in table.whole:
                wanted = looking_back(np.sort(keys), offsets[name])
                found, values = table.whole[name].at(history.clock, wanted)
                given[name] = found, np.expand_dims(values, tuple(range(len(dims) - 1)))
                continue
            clock = clock_key(variable.column)
            column = clock if variable.part and clock in self._variables else variable.column
            field = Field(column, self._variables[column].dims, variable.kind)
            runs = self._runs(keys, offsets[name])
            spans = runs if table.time_dim in field.dims else runs[:1]
            nodes += [self._node(field, {**region, table.time_dim: span}) for span in spans]
            found = np.concatenate([table.keys[run] for run in runs])
            reads[name] = _Read(variable, field, found, len(spans))
        for name in history.anomalies:
            nodes.append(self._cycles(name, (*dims[:-1], _COEFFICIENT), region))
        return Task(None, partial(_evaluate, history, names, dims, keys, given, reads), *nodes)

    def _cycles(self, name: str, dims: tuple[Hashable, ...], region: Region) -> Any:
        """Blocks of the same stations share one node, which the graph then holds once."""
        mean = self.table.means[name]
        place = (name, dims, *((region[d].start, region[d].stop) for d in mean.dims[:-1]))
        if place not in self._cycle_nodes:
            part = mean.isel(region, missing_dims="ignore").set_dims(dims)
            is_large = not part.chunks and part.nbytes > _WORTH_SHARING
            self._cycle_nodes[place] = (
                array_node(part.data, self._shared) if is_large else self._read(part, dims)
            )
        return self._cycle_nodes[place]

    def graph(self) -> Mapping[Any, Any]:
        return {**super().graph(), **self._shared}

    def _runs(self, keys: Array, offsets: set[int]) -> list[slice]:
        """The stretches of the time axis to read. A short gap is cheaper to read than to skip."""
        known, wanted = self.table.keys[self.table.order], looking_back(np.sort(keys), offsets)
        places = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        places = np.sort(self.table.order[places[known[places] == wanted]])
        runs = np.split(places, np.flatnonzero(np.diff(places) > len(keys)) + 1)
        return [slice(int(run[0]), int(run[-1]) + 1) if len(run) else slice(0, 1) for run in runs]


@dataclass(frozen=True)
class _Read:
    """A stored variable, as `n_slices` slices whose times have `keys`."""

    variable: Variable
    field: Field
    keys: Array
    n_slices: int

    def __call__(self, slices: list[Array], dims: Sequence[Hashable]) -> tuple[Array, Array]:
        own = self.field.dims
        order = [own.index(dim) for dim in dims if dim in own]
        absent = [axis for axis, dim in enumerate(dims) if dim not in own]
        parts = [np.expand_dims(part.transpose(order), absent) for part in slices]
        stored = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        if stored.dtype.kind in "biuf" and self.field.kind == "number":
            values = self.variable.read(stored.astype(float, order="C"))
        else:
            rows: Region = {"row": slice(0, stored.size)}
            block = Block([replace(self.field, dims=("row",))], rows, {"row": stored.size})
            flat = self.variable.read(block.rows(stored.ravel())[self.field.name])
            values = as_series(flat).reshape(stored.shape)
        values = np.broadcast_to(values, (*values.shape[:-1], len(self.keys)))
        if (np.diff(self.keys) > 0).all():
            return self.keys, values
        by_time = np.argsort(self.keys)
        return self.keys[by_time], values[..., by_time]


def _evaluate(
    history: History,
    names: Sequence[str],
    dims: Sequence[Hashable],
    keys: Array,
    at_hand: Stored,
    reads: Mapping[str, _Read],
    *arrays: Array,
) -> dict[str, Array]:
    given = iter(arrays)
    stored = {
        n: read([next(given) for _ in range(read.n_slices)], dims) for n, read in reads.items()
    }
    means = dict(zip(history.anomalies, given, strict=True))
    return history.evaluate(names, keys, {**at_hand, **stored}, means)


def _with_series(
    function: Callable[..., Any],
    block: Block,
    dims: Sequence[Hashable],
    made: Mapping[str, Array],
    *stored: Array,
) -> Any:
    def own_axes(field: Field) -> Array:
        kept = [dim for dim in dims if dim in field.dims]
        values = made[field.name][tuple(slice(None) if dim in kept else 0 for dim in dims)]
        return values.transpose([kept.index(dim) for dim in field.dims])

    given = iter(stored)
    return function(*(own_axes(f) if f.name in made else next(given) for f in block.fields))


def _sums(
    history: History,
    name: str,
    window: Window | None,
    steps: Array,
    shape: tuple[int, ...],
    values: Mapping[str, Array],
) -> Array:
    lesson = np.broadcast_to(history.lesson(name, window, values), shape)
    totals = cycles.sums(history.clock, steps, lesson.reshape(math.prod(shape[:-1]), -1))
    return totals.reshape(*shape[:-1], 1, -1)
