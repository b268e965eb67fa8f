"""Give a table the columns of a formula's operations: anew for a fit, or as a fit defined them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.design.series.rows import Placing, SeriesRows
from dask_evalue.errors import TooFewRowsError, listing
from dask_evalue.formula.clock import Spacing, repeated_times
from dask_evalue.formula.history import YEAR, History
from dask_evalue.formula.operations import Operation
from dask_evalue.io.axes import find_axes
from dask_evalue.io.table import Piece, Scan, Table
from dask_evalue.io.variables import Variable


def extend(
    table: Table,
    operations: Mapping[str, Operation],
    variables: Mapping[str, Variable],
    *,
    declared: Mapping[str, str | None],
    by: Sequence[str],
    scan: Scan,
) -> Any:
    """The table's anomalies have no cycles yet: its `learning` finds them.

    `declared` is as for `find_axes`, but an axis is looked for even if dependence along it is to be
    ignored. The columns `by` tell series apart where the stations are not enough.
    """
    named = {role: name for role, name in declared.items() if name}
    axes = find_axes(table, [variable.column for variable in variables.values()], named, {})
    if axes.time is None:
        dates = [name for name, column in table.columns.items() if column.kind == "date"]
        raise ValueError(
            f"{next(iter(operations))} goes by time, never by the order of rows, but no column is "
            f"known to be the time. Name it with time={f', from {listing(dates)}' * bool(dates)}."
        )
    time, dated = axes.time.column, axes.time.kind == "date"
    by = [name for name in by if name in table.columns and name != time]
    stations = [v.column for v in axes.station] or by or [v.column for v in axes.place]
    anomalies = [name for name, op in operations.items() if op.function == "anomaly"]
    if anomalies and not dated:
        raise ValueError(
            f"{anomalies[0]} needs dates, to know the time of year, but {time!r} holds numbers. "
            "Convert it, as with pd.to_datetime."
        )
    regular, clock = len(anomalies) < len(operations), None
    if _has_time_axis(table, time, [variable.column for variable in axes.station]):
        from dask_evalue.design.series.archive import SeriesArchive, axis_times

        if not all(table.dataset[v.column].size for v in variables.values()):  # type: ignore[attr-defined]
            raise TooFewRowsError("The data must have rows, but there are none.")
        times = axis_times(table, time)  # type: ignore[arg-type]
        if pd.isna(times).any():
            raise ValueError(f"The axis {time!r} must have no missing time. Drop those steps.")
        clock = Spacing.of(times, np.zeros(len(times), np.int64), dated).clock(time, regular)
        if clock is None:
            raise ValueError(f"The axis {time!r} must have each time once. Use drop_duplicates.")
        build: Any = SeriesArchive
        stations = [variable.column for variable in axes.station]
    else:
        choices = dict.fromkeys([tuple(stations), tuple(dict.fromkeys([*stations, *by]))])
        for stations in map(list, choices):
            look = partial(_spacing, Placing.of(table, time, stations), dated)
            spacing = scan("times", table.partitions([time, *stations], stations), look)
            if clock := spacing.clock(time, regular):
                break
        build = partial(SeriesRows, scan=scan)
    if clock is None:
        raise repeated_times(time, tuple(stations))
    inputs = {**variables, YEAR: Variable(time, "date", "year")} if anomalies else variables
    return build(table, History(operations, inputs, time, tuple(stations), clock))


def extend_as_fitted(table: Table, history: History | None, scan: Scan, lazy: bool = False) -> Any:
    """The same operations on other data, with the steps and the cycles of the fit."""
    if history is None or not history.operations:
        return table
    history = history.only(history.operations)
    needed = [history.time, *(variable.column for variable in history.inputs.values())]
    if absent := [name for name in dict.fromkeys(needed) if name not in table.columns]:
        raise ValueError(f"The data must have the model's columns, but lack {listing(absent)}.")
    for variable in history.inputs.values():
        variable.check(table.columns[variable.column])
    if (table.columns[history.time].kind == "date") == (history.clock.unit == "number"):
        kind = "numbers" if history.clock.unit == "number" else "dates"
        raise ValueError(f"{history.time!r} must hold {kind}, as in the fit. Convert it.")
    if _has_time_axis(table, history.time, history.stations):
        from dask_evalue.design.series.archive import SeriesArchive

        return SeriesArchive(table, history).applying()  # type: ignore[arg-type]
    labels = (name for cycle in history.cycles.values() for name in cycle.columns)
    stations = tuple(dict.fromkeys([*labels, *filter(table.columns.get, history.stations)]))
    return SeriesRows(table, replace(history, stations=stations), scan, lazy)


def stored_columns(table: Any, columns: Sequence[str]) -> tuple[Table, list[str]]:
    """The table that was extended, if any was, and the columns of it behind `columns`."""
    if not hasattr(table, "history"):
        return table, list(columns)
    made = table.history.only(name for name in columns if name in table.history.operations)
    inputs = [variable.column for variable in made.inputs.values()]
    return table.source, [*(name for name in columns if name not in made.operations), *inputs]


def _has_time_axis(table: Table, time: str, stations: Sequence[str]) -> bool:
    """Whether all stations share one axis of times, which a ragged array's do not."""
    dataset: Any = getattr(table, "dataset", None)
    if dataset is None or dataset[time].ndim != 1:
        return False
    placed = [name for name in stations if name in table.columns]
    return not any(dataset[time].dims[0] in dataset[name].dims for name in placed)


def _spacing(placing: Placing, dated: bool, piece: Piece) -> Spacing:
    return Spacing.of(*placing(piece)[1:], dated)
