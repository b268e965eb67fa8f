"""Which columns of a table say when and where each row was measured."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.arrays import Array, runs
from dask_evalue.errors import DataError, listing
from dask_evalue.io.labels import joint_keys, label_keys
from dask_evalue.io.table import Column, Piece, Table
from dask_evalue.io.variables import Codes, Variable, find_variable, missing_rows

_TIME_NAMES = ("time", "date", "year", "month", "day", "hour", "step")  # of dimensions
_NAMES = {
    "latitude": ("lat", "latitude"),
    "longitude": ("lon", "long", "longitude"),
    "station": ("station", "station_id", "station_name", "site", "site_id"),
}
_NO_LABEL = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Axes:
    """A station is one combination of the `station` variables or, with none, one place."""

    time: Variable | None = None
    station: tuple[Variable, ...] = ()
    place: tuple[Variable, ...] = ()  # latitude and longitude, in degrees

    @property
    def columns(self) -> list[str]:
        return [v.column for v in (self.time, *self.station, *self.place) if v]

    def read(self, piece: Piece) -> dict[str, Array]:
        """Any of time, station, lat and lon, with a value for every row: a gap here drops none."""
        if not all(column in piece for column in self.columns):  # held-out rows need no axes
            return {}
        found = {"time": self.time.take(piece).astype(float, copy=False)} if self.time else {}
        if self.time and self.time.kind == "number":
            found["time"] = np.where(np.isinf(found["time"]), np.nan, found["time"])
        if self.place:
            found["lat"], found["lon"] = (variable.take(piece) for variable in self.place)
            _check_latitudes(found["lat"], self.place[0].column)
        if labels := [variable.take(piece) for variable in self.station]:
            found["station"] = _keys(labels)
        elif self.place:
            found["station"] = _keys([found["lat"], found["lon"]])
        return found


def find_axes(
    table: Table,
    used: Sequence[str],
    declared: Mapping[str, str | None],
    codes: Codes,
    apart: Collection[str] = (),
) -> Axes:
    """The axes of rows made of the columns `used`.

    `declared` names the columns of any of time, station, lat and lon, and has None under "time" or
    "space" to do without. `apart` are columns or dimensions whose values are selected in apart.
    """
    named = {role: find_variable(n, table.columns, codes) for role, n in declared.items() if n}
    candidates = _Candidates(table, used, apart)
    for role, variable in named.items():
        candidates.check(role, variable, str(declared[role]))

    def found(name: str | None) -> Variable | None:
        return find_variable(name, table.columns, codes) if name else None

    time = named.get("time") or found(None if "time" in declared else candidates.time())
    # In a table with no time, places may well be mere predictors.
    if "space" in declared or not (time or candidates.dims or named):
        return Axes(time)
    place = [named.get("lat"), named.get("lon")]
    if not named.keys() & {"lat", "station"}:
        place = [found(candidates.only(axis)) for axis in ("latitude", "longitude")]
    station = [named.get("station")]
    if not any(station):
        station = list(map(found, candidates.stations(time.column if time else None)))
    located = all(place)
    if not (time or located or named):
        return Axes()
    if candidates.apart and not station and not named.keys() - {"time"}:
        return Axes(time)
    labels = tuple(Variable(v.column, v.kind, v.part, v.codes, is_label=True) for v in station if v)
    return Axes(time, labels, tuple(v for v in place if v and located))


def given_axes(columns: Mapping[str, Column], codes: Codes) -> Axes:
    """The axes among arrays, which are known by their roles."""
    declared = {role: role for role in ("time", "station", "lat", "lon") if role in columns}
    own = {role: columns[role] for role in declared}
    return find_axes(SimpleNamespace(columns=own), (), declared, codes)  # type: ignore[arg-type]


class _Candidates:
    """The columns that could be axes: in an archive, those that add no dimension to the rows."""

    def __init__(self, table: Table, used: Sequence[str], apart: Collection[str]) -> None:
        self.dataset, self.apart = getattr(table, "dataset", None), set(apart)
        self.dims = {dim for name in used for dim in self._dims(name)}
        self.columns = {
            name: column
            for name, column in table.columns.items()
            if self.dataset is None or set() < self._dims(name) <= self.dims
        }

    def _dims(self, name: str) -> set[str]:
        return set() if self.dataset is None else set(map(str, self.dataset[name].dims))

    def check(self, role: str, variable: Variable, name: str) -> None:
        option = "time" if role == "time" else "space"
        if variable.column not in self.columns:
            raise ValueError(
                f"{option} must vary along the formula's dimensions, {listing(sorted(self.dims))}, "
                f"and no others, but {name!r} does not. Name another, or pass {option}=None."
            )
        if role != "station" and variable.is_text:
            wanted = "dates or numbers" if role == "time" else "degrees"
            raise ValueError(
                f"{option} must hold {wanted}, but {name!r} is text. Convert it, or pass it as "
                "groups= if its labels have no order."
            )

    def only(self, axis: str) -> str | None:
        fits = [n for n, c in self.columns.items() if c.kind == "number" or axis == "station"]
        names = [name for name in fits if self.columns[name].axis == axis]
        names = names or [name for name in fits if name.lower() in _NAMES[axis]]
        return names[0] if len(names) == 1 or (names and axis == "station") else None

    def time(self) -> str | None:
        usable = {n: c for n, c in self.columns.items() if c.kind != "text" and n not in self.apart}
        for names in (
            [name for name, column in usable.items() if column.axis == "time"],
            [name for name, column in usable.items() if column.kind == "date"],
        ):
            dimensions = [name for name in names if name in self.dims]
            if len(dimensions or names) == 1:
                return (dimensions or names)[0]
        named = {name.lower(): name for name in self.dims & usable.keys()}
        return next((named[name] for name in _TIME_NAMES if name in named), None)

    def stations(self, time: str | None) -> list[str]:
        """An archive's dimensions other than time's, and any ids that lie along time's own."""
        time, station = time or self.time(), self.only("station")
        along = {str(self.dataset[time].dims[-1])} if time and self.dataset is not None else set()
        ids = [station] if station and self._dims(station) <= along else []
        return [name for name in ids + sorted(self.dims - along) if name not in self.apart]


def _keys(columns: Sequence[Any]) -> Array:
    """Hashing is dear, and an archive's rows come in runs of one station."""
    starts, lengths = runs(*(getattr(column, "codes", column) for column in columns))
    keys = []
    for column in (column[starts] for column in columns):
        gaps = missing_rows(column)
        present = slice(None) if gaps is None else ~gaps
        keys.append(np.full(len(column), _NO_LABEL))
        keys[-1][present] = label_keys(column[present])
    return np.repeat(joint_keys(keys), lengths)


def _check_latitudes(values: Array, name: str) -> None:
    if (values > 90).any() or (values < -90).any():
        raise DataError(
            f"Latitudes must lie within 90 degrees of the equator, but {name!r} reaches "
            f"{values[np.nanargmax(abs(values))]:g}. Give space=(lat, lon) in that order, declare "
            "a missing code in na_values, or pass space=None."
        )


def date_index(data: Any) -> pd.Index | None:
    """The dates that label the rows of a frame or a DataArray, if any do."""
    if hasattr(data, "indexes") and data.dims:
        index = data.indexes.get(data.dims[0])
    else:
        index = data.index if isinstance(data, pd.DataFrame | pd.Series) else None
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or hasattr(index, "calendar")
    return index if dated else None
