"""Decode an archive as CF says: xarray's decoding, and the times and masks that it leaves."""

import re
from datetime import timedelta
from typing import Any

import cftime
import numpy as np
import xarray as xr

from dask_evalue.errors import warn
from dask_evalue.io.archive.conventions import attribute
from dask_evalue.io.archive.masking import masked

_CALENDAR_UNITS = re.compile(r"\s*(month|year|yr)s? since +(.*)", re.IGNORECASE)
_CALENDARS = {"360": "360_day", "365": "365_day", "366": "366_day"}


def decode_file(raw: xr.Dataset, where: str, is_netcdf: bool) -> xr.Dataset:
    """`raw` was opened with `decode_cf=False`."""
    if not raw.variables:
        raise ValueError(
            f"There are no variables at the top of {where}. If they are in a group, "
            "pass xr.open_dataset(path, group=name)."
        )
    codes = {}
    for name, variable in raw.variables.items():
        attrs = variable.attrs
        # xarray unpacks to the type of these attributes, which is often float32.
        for key in attrs.keys() & {"scale_factor", "add_offset"}:
            attrs[key] = np.float64(np.ravel(attrs[key])[0])
        if variable.dtype.kind in "iuf" and not _counts_time(variable) and name not in raw.dims:
            # xarray would miss a code of another type, and round long integers.
            is_long = variable.dtype.kind != "f" and variable.dtype.itemsize == 8
            keys = {"missing_value", *["_FillValue"] * (is_long and "scale_factor" not in attrs)}
            codes[name] = {key: attrs.pop(key) for key in attrs.keys() & keys}
    decoded = xr.decode_cf(raw, decode_times=False, decode_timedelta=False)
    for name, own in codes.items():
        decoded.variables[name].encoding |= own
    return decode_rest(decoded, where, is_netcdf)


def decode_rest(dataset: xr.Dataset, where: str, is_netcdf: bool) -> xr.Dataset:
    """Mask and date what is not yet. The Dataset that was passed is not changed."""
    dataset = _with_bounds_linked(dataset)
    variables: dict[Any, xr.Variable] = dict(dataset.variables)
    for name, variable in dataset.variables.items():
        if name not in dataset.indexes or _counts_time(variable):
            variables[name] = masked(variable, is_netcdf and "dtype" in variable.encoding)
    for name, variable in dataset.variables.items():
        if not _counts_time(variable):
            continue
        shared = {key: variable.attrs[key] for key in variable.attrs.keys() & {"units", "calendar"}}
        try:
            for part in filter(variables.__contains__, (name, variable.attrs.get("bounds"))):
                if variables[part].dtype.kind in "iuf":
                    variables[part] = _as_dates(variables[part], shared)
        except (ValueError, OverflowError):
            units = shared["units"]
            warn(f"{name!r} in {where} is read as plain numbers, since {units!r} gives no dates.")
    changed = {name: v for name, v in variables.items() if v is not dataset.variables[name]}
    coords = {name: changed.pop(name) for name in dataset.coords if name in changed}
    return dataset.assign_coords(coords).assign(changed)


def _with_bounds_linked(dataset: xr.Dataset) -> xr.Dataset:
    """Many operations drop attributes, but bounds keep their customary names."""
    dataset = dataset.copy()
    for name in dataset.indexes:
        found = {f"{name}_bnds", f"{name}_bounds"} & dataset.variables.keys()
        if found and not attribute(dataset.variables[name], "bounds"):
            dataset.variables[name].attrs["bounds"] = min(map(str, found))
    return dataset


def _counts_time(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "iuf" and " since " in str(variable.attrs.get("units"))


def _as_dates(counter: xr.Variable, inherited: dict[str, Any]) -> xr.Variable:
    counter = counter.to_base_variable()
    attrs = counter.attrs = inherited | counter.attrs
    calendar = str(attrs.get("calendar", "standard")).lower()
    if found := _CALENDAR_UNITS.fullmatch(attrs["units"]):
        # IRI's library writes "360" on observed months, only to make them equally long.
        calendar = "standard" if calendar == "360" else _CALENDARS.get(calendar, calendar)
        months = counter.values * (1.0 if found[1].lower() == "month" else 12.0)
        origin = re.sub(r"^(\d+-\d+)$", r"\1-1", re.sub(r"^(\d+)$", r"\1-1", found[2].strip()))
        attrs["units"] = "seconds since 1970-01-01"
        counter = xr.Variable(counter.dims, _months_as_seconds(months, origin, calendar), attrs)
    counter.attrs["calendar"] = _CALENDARS.get(calendar, calendar)
    decoded = xr.decode_cf(xr.Dataset({"time\0": counter}), decode_timedelta=False)
    return decoded.variables["time\0"]


def _months_as_seconds(months: np.ndarray, origin: str, calendar: str) -> np.ndarray:
    """Calendar months, as their authors mean them; UDUNITS' month is a twelfth of a mean year."""
    start: Any = cftime.num2date(0, f"days since {origin}", calendar)

    def after(count: float) -> Any:
        year, month = divmod(12 * start.year + start.month - 1 + int(count), 12)
        first = start.replace(year=year, month=month + 1, day=1)
        return first + timedelta(days=min(start.day, first.daysinmonth) - 1)

    def seconds(count: float) -> float:
        if np.isnan(count):
            return np.nan
        # Twelfths of a year are stored rounded, and must not fall just short of their month.
        whole, part = divmod(round(count, 2), 1)
        date = after(whole) + part * (after(whole + 1) - after(whole))
        return round(float(cftime.date2num(date, "seconds since 1970-01-01", calendar)))

    distinct, places = np.unique(months, return_inverse=True)
    return np.array(list(map(seconds, distinct.tolist())))[places].reshape(months.shape)
