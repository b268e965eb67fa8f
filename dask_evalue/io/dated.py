"""Frames, series and table files in a list of data, which are joined to the others by date."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.task_spec import DataNode, Task

from dask_evalue.errors import listing
from dask_evalue.io.archive.alignment import PLACE
from dask_evalue.io.archive.conventions import find_axes, is_date, only
from dask_evalue.io.archive.steps import Timing
from dask_evalue.io.archive.table import ArchiveTable
from dask_evalue.io.frames import FrameTable, describe
from dask_evalue.io.periods import Lookup, coarseness, find_period, finer_data_error
from dask_evalue.io.table import Partitions, Piece, Table, clock_key
from dask_evalue.io.variables import (
    Codes,
    Variable,
    as_numbers,
    calendar_of,
    find_variable,
    has_long_integers,
)


def dated_table(frame: Any, where: str, codes: Codes) -> FrameTable:
    """A frame or series, with its index as columns if that is where its dates are."""
    if frame.ndim == 1 and frame.name is None:
        raise ValueError(f"A formula needs names, but {where} has none. Use .rename('name').")
    frame = frame.to_frame() if frame.ndim == 1 else frame
    index = frame.index
    levels = getattr(index, "levels", [index])
    if not any(_holds_dates(level) for level in levels):
        return FrameTable(frame, codes)
    taken = set(frame.columns)
    names = [
        "time" if name is None and _holds_dates(level) else name or "station"
        for name, level in zip(getattr(index, "names", None) or [index.name], levels, strict=True)
    ]
    if not isinstance(frame, pd.DataFrame):
        return FrameTable(frame.assign(**{names[0]: frame.index}), codes)
    columns = {n: index.get_level_values(i) for i, n in enumerate(names) if n not in taken}
    table = FrameTable(frame.assign(**columns), codes)
    table.columns |= {
        str(name): replace(
            table.columns[str(name)],
            in_dot=False,
            axis="time" if _holds_dates(level) else "station",
        )
        for name, level in zip(names, levels, strict=True)
    }
    return table


def as_dataset(table: Table, where: str, codes: Codes) -> xr.Dataset | None:
    """The table over time, and over the rest of its index; None if it has dates that repeat."""
    time = _time_column(table, where)
    dims = [*(name for name, column in table.columns.items() if column.axis == "station"), time]
    keys = _read(table, dims).dropna(subset=time)
    if keys.duplicated(dims).any():
        return None
    rows = _read(table, list(table.columns)).dropna(subset=time)
    rows[time], offset = _stamps(rows[time], rows.get(clock_key(time)))
    rows = rows[list(table.columns)].set_index(dims).sort_index()
    variables = {name: find_variable(name, table.columns, codes) for name in rows}
    dataset = xr.Dataset.from_dataframe(
        rows.assign(**{n: _plain(rows[n], variables[n]) for n in rows})
    )
    for name in rows:
        column = table.columns[name]
        dataset[name].attrs |= {"units": column.units} if column.units else {}
        if dataset[name].dtype.kind == "O" and column.kind != "date":
            dataset[name].encoding["column"] = replace(column, kind="text")
    dataset[time].encoding |= (
        {"units": f"seconds since 1970-01-01 00:00 {offset}"} if offset else {}
    )
    for name, axis in find_axes(dataset).items():  # a place that never moves is a station's
        if axis in PLACE and time in dataset[name].dims:
            fixed = dataset[name].max(time, keep_attrs=True)
            dataset[name] = fixed if fixed.equals(dataset[name].min(time)) else dataset[name]
    return dataset.set_coords([name for name, c in table.columns.items() if not c.in_dot])


def with_series(
    table: Table, where: str, series: Mapping[str, xr.Dataset], stamp: str | None
) -> Table:
    """A long table, with each row's value of the `series`."""
    time = _time_column(table, where)
    joined = _Joined(table, time, stamp)
    dates = _read(table, [time], first_only=True)
    own = pd.Index(_stamps(dates[time], dates.get(clock_key(time)))[0].dropna())
    for source, dataset in series.items():
        joined.add(dataset, source, own, where)
    if not isinstance(table, FrameTable):
        return joined
    frame, names = table.frame, list(joined.records)
    # A frame stays one, so that predictions keep its index.
    table.frame = (
        _assigned(frame, joined.lookups(names), time)
        if isinstance(frame, pd.DataFrame)
        else frame.map_partitions(_assigned, joined.lookups(names), time)
    )
    table.columns = joined.columns
    table.records = joined.records  # type: ignore[attr-defined]
    table.check_repetition = joined.check_repetition  # type: ignore[attr-defined]
    return table


class _Joined:
    def __init__(self, table: Table, time: str, stamp: str | None) -> None:
        self.table, self.time, self.stamp = table, time, stamp
        self.columns = dict(table.columns)
        self.records: dict[str, tuple[Lookup, Any]] = {}
        self.refusals: dict[str, ValueError] = {}

    def add(self, dataset: xr.Dataset, source: str, dates: pd.Index, where: str) -> None:
        time, archive = only(find_axes(dataset), "time"), ArchiveTable(dataset)
        names = [name for name, column in archive.columns.items() if column.in_dot]
        is_series = time and is_date(dataset[time].variable) and dataset[time].ndim == 1
        if not time or not is_series or any(dataset[n].dims != dataset[time].dims for n in names):
            raise ValueError(
                f"Beside a long table such as {where}, data must vary with the date alone, but "
                f"{source} lies over {listing(dataset.dims)}. Give the table as a pandas frame "
                "with .set_index([station, date]), which makes it an archive."
            )
        if repeated := [name for name in names if name in self.columns]:
            raise ValueError(f"{source} repeats the column {listing(repeated)}. Rename it.")
        timing, period = Timing.of({source: dataset}, time), find_period(dates)
        lookup = Lookup.of(timing.clocks[source], timing.period)
        if not lookup.keys.is_unique:
            raise ValueError(f"A series has each date once, but {source} repeats some. Drop them.")
        if not timing.period and calendar_of(lookup.keys) != calendar_of(dates):
            raise ValueError(f"{source} and {where} are on different calendars. Convert one.")
        for name in names:
            self.columns[name] = archive.columns[name]
            self.records[name] = lookup, pd.Series(dataset[name].data).array
            if period and timing.coarseness < coarseness(dates, period):
                self.refusals[name] = finer_data_error(where, period, source, time)

    def check_repetition(
        self, response: Sequence[str], names: Sequence[str], by: Collection[str]
    ) -> None:
        if set(response) <= self.records.keys():
            raise ValueError(
                f"Beside a long table, the response must be one of its columns, but "
                f"{listing(response)} would be repeated in every row of its date. Average the "
                "table by date first."
            )
        for name in self.refusals.keys() & set(names):
            raise self.refusals[name]

    def lookups(self, names: Sequence[str]) -> "_Lookups":
        return _Lookups({name: self.records[name] for name in names if name in self.records})

    def partitions(self, names: Sequence[str], labels: Collection[str] = ()) -> Partitions:
        own = dict.fromkeys([*(name for name in names if name not in self.records), self.time])
        inner, lookups = self.table.partitions(list(own), labels), self.lookups(names)
        arguments = DataNode(None, lookups), DataNode(None, self.time)
        return replace(inner, nodes=[Task(None, _assigned, n, *arguments) for n in inner.nodes])


class _Lookups:
    """By column, how a date is found in its series, and its values. Dask does not look inside."""

    def __init__(self, columns: dict[str, tuple[Lookup, Any]]) -> None:
        self.columns = columns


def _assigned(piece: Piece, lookups: _Lookups, time: str) -> Piece:
    dates = pd.Series(piece[time], copy=False)
    local = piece.get(clock_key(time), dates)
    if isinstance(dates.dtype, pd.DatetimeTZDtype):
        dates = dates.dt.tz_convert(None)
    columns = {}
    for name, (lookup, values) in lookups.columns.items():
        found = values.take(lookup(local if lookup.period else dates), allow_fill=True)
        columns[name] = found.to_numpy() if found.dtype.kind == "f" else found
    return piece.assign(**columns) if isinstance(piece, pd.DataFrame) else piece | columns


def _holds_dates(index: Any) -> bool:
    values = index[:100] if isinstance(index, pd.Index) and index.dtype == object else None
    return describe(index.dtype, values).kind == "date"


def _time_column(table: Table, where: str) -> str:
    dates = [name for name, column in table.columns.items() if column.kind == "date"]
    dates = [name for name in dates if table.columns[name].axis == "time"] or dates
    if len(dates) != 1:
        raise ValueError(
            f"Items of a list are joined by date, so a table needs a date index or one date "
            f"column, but {where} has {listing(dates) or 'none'}. Give it one with set_index. To "
            "put frames end to end, use concat; to read files together, give one kind."
        )
    return dates[0]


def _read(table: Table, names: list[str], first_only: bool = False) -> pd.DataFrame:
    partitions = table.partitions(names)
    nodes = partitions.nodes[: 1 if first_only else None]
    keys = [f"dated-{number}" for number in range(len(nodes))]
    pieces = dask.get({**partitions.graph, **dict(zip(keys, nodes, strict=True))}, keys)
    return pd.concat(map(pd.DataFrame, pieces), ignore_index=True)


def _stamps(dates: pd.Series, local: pd.Series | None) -> tuple[pd.Series, str]:
    """Dates as an archive holds them, and their offset from UTC if it is constant."""
    if isinstance(dates.dtype, pd.PeriodDtype):
        return dates.dt.to_timestamp(), ""
    if dates.dtype == object and calendar_of(dates) == "standard":
        dates = dates if hasattr(dates.dropna().iloc[0], "calendar") else pd.to_datetime(dates)
    if isinstance(dates.dtype, pd.DatetimeTZDtype):
        dates, local = dates.dt.tz_convert(None), dates.dt.tz_localize(None)
    if local is None:
        return dates, ""
    if (local.dropna() == local.dropna().dt.normalize()).all():  # days, wherever they began
        return local, ""
    minutes = np.unique((local - dates).dropna() // pd.Timedelta(minutes=1))
    hours, rest = divmod(abs(minutes[0]), 60)
    return dates, f"{'-+'[int(minutes[0] >= 0)]}{hours:02}:{rest:02}" * (len(minutes) == 1)


def _plain(column: pd.Series, variable: Variable) -> Any:
    """With a type that an archive can hold and leave gaps in."""
    if variable.kind == "number" and not has_long_integers(column):
        return as_numbers(column, variable.codes, variable.column)
    return _stamps(column, None)[0] if variable.kind == "date" else column.astype(object)
