"""Give a table the columns of a formula's operations: anew for a fit, or as a fit defined them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.design.series.rows import Placing, SeriesRows
from dask_evalue.errors import listing
from dask_evalue.formula.clock import Spacing, repeated_times
from dask_evalue.formula.history import YEAR, History
from dask_evalue.formula.operations import Operation
from dask_evalue.io.table import Piece, Scan, Table
from dask_evalue.io.variables import Variable


def extend(
    table: Table,
    operations: Mapping[str, Operation],
    variables: Mapping[str, Variable],
    *,
    time: str | None,
    stations: Sequence[str],
    by: Sequence[str],
    scan: Scan,
) -> Any:
    """The table's anomalies have no cycles yet: its `learning` finds them.

    The columns `by` tell series apart where `stations` are not enough.
    """
    if time is None:
        dates = [name for name, column in table.columns.items() if column.kind == "date"]
        raise ValueError(
            f"{next(iter(operations))} goes by time, never by the order of rows, but no column is "
            f"known to be the time. Name it with time={f', from {listing(dates)}' * bool(dates)}."
        )
    dated = table.columns[time].kind == "date"
    anomalies = [name for name, op in operations.items() if op.function == "anomaly"]
    if table.columns[time].kind == "text" or (anomalies and not dated):
        raise ValueError(
            f"{(anomalies or list(operations))[0]} needs dates{' or numbers' * (not anomalies)}, "
            f"but {time!r} holds {table.columns[time].kind}. Convert it, as with pd.to_datetime."
        )
    regular, clock = len(anomalies) < len(operations), None
    if _has_time_axis(table, time, stations):
        from dask_evalue.design.series.archive import SeriesArchive, axis_times

        times = axis_times(table, time)  # type: ignore[arg-type]
        if pd.isna(times).any():
            raise ValueError(f"The axis {time!r} must have no missing time. Drop those steps.")
        clock = Spacing.of(times, np.zeros(len(times), np.int64), dated).clock(time, regular)
        build: Any = SeriesArchive
    else:
        by = [name for name in by if name in table.columns and name not in (time, *stations)]
        choices = dict.fromkeys([tuple(stations or by), (*stations, *by)])
        for stations in choices:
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
    stations = tuple(dict.fromkeys([*labels, *history.stations]))
    return SeriesRows(table, replace(history, stations=stations), scan, lazy)


def _has_time_axis(table: Table, time: str, stations: Sequence[str]) -> bool:
    """Whether all stations share one axis of times, which a ragged array's do not."""
    dataset: Any = getattr(table, "dataset", None)
    if dataset is None or dataset[time].ndim != 1:
        return False
    placed = [name for name in stations if name in table.columns]
    return not any(dataset[time].dims[0] in dataset[name].dims for name in placed)


def _spacing(placing: Placing, dated: bool, piece: Piece) -> Spacing:
    return Spacing.of(*placing(piece)[1:], dated)
