"""Series in a long table, whose rows may come in any order.

Rows stay where they are. A partition borrows the values that it looks back on from those
partitions that share stations and times with it, which in a sorted table are its neighbours.
"""

import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.task_spec import Task, TaskRef
from scipy import sparse

from dask_evalue.arrays import Array, unchanged
from dask_evalue.block import GroupSums, distinct
from dask_evalue.design.series.records import Record, find_records, learn_from_records
from dask_evalue.errors import listing, warn
from dask_evalue.formula import cycles
from dask_evalue.formula.clock import Clock, repeated_times
from dask_evalue.formula.cycles import Cycle, find_stations, station_keys
from dask_evalue.formula.history import (
    History,
    Window,
    as_series,
    looking_back,
    make_keys,
    split_keys,
)
from dask_evalue.io.labels import locate
from dask_evalue.io.nodes import array_node
from dask_evalue.io.table import Partitions, Piece, Scan, Table, clock_key, piece_length
from dask_evalue.io.variables import Variable

_FEW_PARTITIONS = 32  # a lazy prediction asks them all, rather than start with a pass
_MANY_LOANS = 50_000


@dataclass(frozen=True)
class Placing:
    """Finds each row's station and time."""

    time: str
    stations: Sequence[Variable]

    @classmethod
    def of(cls, table: Table, time: str, stations: Sequence[str]) -> "Placing":
        if absent := [name for name in (time, *stations) if name not in table.columns]:
            raise ValueError(
                f"The data must say when and where each row is, as in the fit, but lack "
                f"{listing(absent)}."
            )
        return cls(time, [Variable(n, table.columns[n].kind, is_label=True) for n in stations])

    def __call__(self, piece: Piece) -> tuple[Array, pd.Series, Array]:
        """The numbers of the rows that have both, their times, and their stations' keys."""
        times = pd.Series(
            piece[clock_key(self.time) if clock_key(self.time) in piece else self.time]
        )
        labels = [variable.take(piece) for variable in self.stations]
        rows = np.flatnonzero(np.logical_and.reduce([pd.notna(c) for c in (times, *labels)]))
        return rows, times.iloc[rows], station_keys([c[rows] for c in labels], len(rows))


class SeriesRows:
    """`source`, with the columns of `history`."""

    def __init__(self, source: Table, history: History, scan: Scan, lazy: bool = False) -> None:
        self.source, self.history, self.scan, self.lazy = source, history, scan, lazy
        self.placing = Placing.of(source, history.time, history.stations)
        self.columns = dict(source.columns) | history.describe(source.columns)
        self.stamp, self.whole = source.stamp, find_records(source, history)
        self._extents: dict[tuple[str, ...], list[Any]] = {}

    def __getattr__(self, name: str) -> Any:
        if name in ("frame", "dataset"):
            return getattr(self.source, name)
        raise AttributeError(name)

    def learning(self, window: Window | None, compute: Callable | None) -> "SeriesRows":
        """A table whose cycles come from the window's rows. Finding them takes a pass."""
        bare = replace(self.history, cycles={})
        known = learn_from_records(bare, self.whole, window)
        table = SeriesRows(self.source, replace(bare, cycles=known), self.scan)
        table._extents = self._extents
        waiting = [name for name in bare.anomalies if name not in known]
        while waiting:
            ready = [n for n in waiting if set(bare.offsets([n])).intersection(waiting) == {n}]
            teachers = [n for name in ready for n in bare.teachers(name, window)]
            columns = [bare.inputs[n].column if n in bare.inputs else n for n in teachers]
            look = partial(_sums, bare, self.placing, ready, window)
            totals = self.scan("annual-cycle", table.partitions(columns), look)
            learnt = {
                name: Cycle(bare.stations, total.keys, cycles.solve(bare.clock, total.values))
                for name, total in totals.items()
            }
            table.history = replace(bare, cycles={**table.history.cycles, **learnt})
            waiting = [name for name in waiting if name not in ready]
        return table

    def partitions(self, names: Sequence[str], labels: Collection[str] = ()) -> Partitions:
        made = list(dict.fromkeys(name for name in names if name in self.history.operations))
        history = self.history.only(made)
        inputs = [variable.column for variable in history.inputs.values()]
        columns = [*(name for name in names if name not in made), *inputs, history.time]
        measured = {*(n for n in names if n not in labels), *inputs}
        columns = list(dict.fromkeys([*columns, *history.stations]))
        inner = self.source.partitions(columns, {*labels, *history.stations} - measured - set(made))
        if not made:
            return inner
        token, graph = uuid.uuid4().hex, dict(inner.graph)

        def add(name: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
            key = (f"{name}-{token}", len(graph))
            graph[key] = Task(key, function, *arguments)
            return TaskRef(key)

        means = [array_node(a, graph) for c in history.cycles.values() for a in (c.keys, c.rows)]
        work = _Work(
            replace(history, cycles={}),
            self.placing,
            made,
            {n: c.columns for n, c in history.cycles.items()},
            {name: record for name, record in self.whole.items() if name in history.inputs},
        )
        lenders = self._lenders(inner, tuple(columns), work.offsets)
        nodes = list(inner.nodes)
        if not any(lenders):
            nodes = [Task(None, work.alone, node, *means) for node in nodes]
            return replace(inner, nodes=nodes, graph=graph)
        pieces = [add("read", unchanged, node) for node in nodes]
        series = [add("series", work.series, piece) for piece in pieces]
        for i, others in enumerate(lenders):
            loans = [add("lend", _Series.lend, series[j], series[i]) for j in others]
            nodes[i] = Task(None, work.finish, pieces[i], series[i], *means, *loans)
        return replace(inner, nodes=nodes, graph=graph)

    def _lenders(self, inner: Partitions, columns: tuple, offsets: set[int]) -> list[list[int]]:
        count = len(inner.nodes)
        if count == 1 or offsets == {0}:
            return [[] for _ in range(count)]
        if self.lazy and count <= _FEW_PARTITIONS:
            return [[j for j in range(count) if j != i] for i in range(count)]
        if columns not in self._extents:  # the cuts between partitions may depend on the columns
            look = partial(_extent, self.placing, self.history.clock)
            self._extents[columns] = self.scan("extents", inner, look)
        stations, first, last = zip(*self._extents[columns], strict=True)
        codes = pd.factorize(np.concatenate(stations))[0]
        starts = np.cumsum([0, *map(len, stations)])
        shape = (count, codes.max(initial=0) + 1)
        holds = sparse.csr_array((np.ones(len(codes), bool), codes, starts), shape)
        steps, ends, lenders = np.array(sorted(offsets)), np.array([first, last]), []
        for i in range(count):
            # Some offset must carry a time of this partition into the other's span.
            low = np.searchsorted(steps, first[i] - ends[1])
            near = np.flatnonzero(low < np.searchsorted(steps, last[i] - ends[0], side="right"))
            sharing = near[(holds[near] @ holds[[i]].T).nonzero()[0]]
            lenders.append([j for j in sorted(sharing.tolist()) if j != i])
        if sum(map(len, lenders)) > max(_MANY_LOANS, 8 * count):
            warn(
                f"Each of the {count:,} partitions looks back on many others, which is slow. Sort "
                "the rows by station or by time, or make the partitions larger."
            )
        return lenders


@dataclass(frozen=True)
class _Series:
    """A partition's rows that have a station and a time, and what it wants from others."""

    rows: Array
    stations: Array  # sorted keys: a station's rank is its place here
    keys: Array
    values: Mapping[str, Array]
    wanted: Array
    clock: Clock

    def lend(self, borrower: "_Series") -> tuple[Array, dict[str, Array]]:
        steps, ranks = split_keys(self.keys)
        ranks = locate(borrower.stations, self.stations)[ranks]
        shared = np.flatnonzero(ranks >= 0)
        keys = make_keys(steps[shared], ranks[shared])
        places = np.minimum(np.searchsorted(borrower.wanted, keys), len(borrower.wanted) - 1)
        asked = borrower.wanted[places] == keys
        return keys[asked], {name: values[shared[asked]] for name, values in self.values.items()}


@dataclass(frozen=True)
class _Work:
    history: History
    placing: Placing
    names: Sequence[str]
    labelled_by: Mapping[str, tuple[str, ...]]  # the columns that each anomaly's cycles go by
    records: Mapping[str, Record]

    @property
    def offsets(self) -> set[int]:
        needed = self.history.offsets(self.names)
        return {0}.union(*(needed[name] for name in self.history.inputs.keys() - self.records))

    def series(self, piece: Piece) -> _Series:
        history, (rows, times, stations) = self.history, self.placing(piece)
        ranks, stations = pd.factorize(stations, sort=True)
        keys = make_keys(history.clock.steps(times, history.time), ranks)
        read = {name: v for name, v in history.inputs.items() if name not in self.records}
        values = {name: as_series(v.take(piece))[rows] for name, v in read.items()}
        wanted = looking_back(distinct(keys), self.offsets)
        return _Series(rows, stations, keys, values, wanted, history.clock.on(times.iloc[:1]))

    def alone(self, piece: Piece, *means: Any) -> Piece:
        return self.finish(piece, self.series(piece), *means)

    def finish(self, piece: Piece, own: _Series, *others: Any) -> Piece:
        """`others` are each anomaly's stations and cycles, and then the loans."""
        history, count = replace(self.history, clock=own.clock), 2 * len(self.labelled_by)
        parts = [(own.keys, own.values), *others[count:]]
        keys = np.concatenate([keys for keys, _ in parts])
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        if (keys[1:] == keys[:-1]).any():
            raise repeated_times(history.time, history.stations)
        stored = {n: (keys, np.concatenate([v[n] for _, v in parts])[order]) for n in own.values}
        offsets = history.offsets(self.names)
        for name, record in self.records.items():
            stored[name] = record.at(own.clock, looking_back(distinct(own.keys), offsets[name]))
        firsts = np.empty(len(own.stations), dtype=int)
        firsts[split_keys(own.keys)[1]] = own.rows
        means = {}
        for number, (name, columns) in enumerate(self.labelled_by.items()):
            known, rows = others[2 * number : 2 * number + 2]
            labels = [v.take(piece)[firsts] for v in self.placing.stations if v.column in columns]
            means[name] = rows[
                find_stations(known, station_keys(labels, len(firsts)), labels, name)
            ]
        made = {}
        for name, values in history.evaluate(self.names, own.keys, stored, means).items():
            made[name] = np.full(piece_length(piece), np.nan, values.dtype)
            made[name][own.rows] = values
        return piece.assign(**made) if isinstance(piece, pd.DataFrame) else piece | made


def _extent(placing: Placing, clock: Clock, piece: Piece) -> list[tuple[Array, float, float]]:
    _, times, stations = placing(piece)
    steps = clock.steps(times, placing.time)
    return [(pd.unique(stations), steps.min(initial=2.0**62), steps.max(initial=-(2.0**62)))]


def _sums(
    history: History, placing: Placing, names: list[str], window: Window | None, piece: Piece
) -> dict[str, GroupSums] | None:
    rows, times, stations = placing(piece)
    if not len(rows):
        return None
    clock, (ranks, keys) = history.clock.on(times.iloc[:1]), pd.factorize(stations, sort=True)
    steps, totals = clock.steps(times, history.time), {}
    for name in names:
        values = {
            n: as_series(history.inputs[n].take(piece) if n in history.inputs else piece[n])[rows]
            for n in history.teachers(name, window)
        }
        lesson = history.lesson(name, window, values)
        totals[name] = GroupSums(keys, cycles.sums(clock, steps, lesson, ranks))
    return totals
