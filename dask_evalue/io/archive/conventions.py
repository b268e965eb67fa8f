"""What the CF conventions say that each variable of an archive is for."""

import re
from typing import Any

import numpy as np
import xarray as xr

from dask_evalue.io.frames import describe
from dask_evalue.io.table import Axis

# Attributes that name variables which describe others, and are no measurements themselves.
_REFERENCES = (
    *("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures"),
    *("geometry", "node_coordinates", "node_count", "part_node_count", "interior_ring"),
)
_ID_ROLES = ("timeseries_id", "trajectory_id", "profile_id")  # outermost first
_GEOGRAPHIC: dict[Axis, tuple[str, tuple[str, ...]]] = {
    "latitude": (r"degrees?_?n(orth)?", ("lat", "latitude")),
    "longitude": (r"degrees?_?e(ast)?", ("lon", "longitude")),
}


def attribute(variable: xr.Variable, key: str, default: Any = None) -> Any:
    """xarray moves the attributes that it has acted on into the encoding."""
    return variable.attrs.get(key, variable.encoding.get(key, default))


def units_of(variable: xr.Variable) -> str | None:
    units = str(variable.attrs.get("units", "")).strip()
    return None if units.lower() in ("", "unknown") else units


def is_date(variable: xr.Variable) -> bool:
    if variable.dtype.kind != "O":
        return variable.dtype.kind == "M"
    if " since " in str(variable.encoding.get("units")):
        return True
    return is_loaded(variable) and describe(variable.dtype, variable.values.ravel()).kind == "date"


def lazy_encoding(variable: xr.Variable) -> dict[str, Any]:
    """The encoding for a lazy copy, which must tell its type without a look at the values."""
    dated = (
        {"units": "days since 1970-01-01"}
        if variable.dtype.kind == "O" and is_date(variable)
        else {}
    )
    typed = {"dtype": variable.dtype} if variable.dtype.kind in "iu" else {}
    return typed | dated | variable.encoding


def is_loaded(variable: xr.Variable) -> bool:
    """Whether looking at the values reads nothing."""
    return isinstance(variable, xr.IndexVariable) or variable._in_memory


def ancillary(dataset: xr.Dataset) -> set[str]:
    """Bounds, projections, geometries, cell areas, quality flags and the like."""
    return {
        word.rstrip(":")
        for variable in dataset.variables.values()
        for key in _REFERENCES
        for word in str(attribute(variable, key, "")).split()
    }


def bounds_of(dataset: xr.Dataset, name: Any) -> xr.Variable | None:
    """The start and end of each interval of a time, along the last dimension."""
    time = dataset.variables[name]
    bounds = dataset.variables.get(attribute(time, "bounds"))
    if bounds is None or bounds.size != 2 * time.size or not (is_date(time) and is_date(bounds)):
        return None
    return bounds.to_base_variable().transpose(*time.dims, ...)


def utc_offset(time: xr.Variable) -> np.timedelta64:
    """Of the clock that the units name, as in "hours since 2000-01-01 00:00 +09:00"."""
    units = str(time.encoding.get("units", "")).strip()
    found = re.search(r":[\d.]+ ?([-+])(\d\d?):?(\d\d)?$", units)
    minutes = int(found[1] + "1") * (60 * int(found[2]) + int(found[3] or 0)) if found else 0
    return np.timedelta64(minutes, "m")


def find_axes(dataset: xr.Dataset) -> dict[str, Axis]:
    """The variables that say when and where. A station may also be a bare dimension."""
    skipped = ancillary(dataset)
    variables = {str(n): v for n, v in dataset.variables.items() if n not in skipped}
    axes: dict[str, Axis] = {}
    for axis, (units, names) in _GEOGRAPHIC.items():
        for name, variable in variables.items():
            stated = (units_of(variable) or "degrees").lower()
            by_name = name.lower() in names and stated.startswith("deg")
            if (
                variable.attrs.get("standard_name") == axis
                or re.fullmatch(units, stated)
                or by_name
            ):
                axes[name] = axis
    times = [name for name, variable in variables.items() if _is_time(name, variable)]
    dates = [name for name, variable in variables.items() if variable.ndim and is_date(variable)]
    for name in times or (dates if len(dates) == 1 else []):
        axes[name] = "time"
    if station := _station(dataset, axes):
        axes[station] = "station"
    return axes


def only(axes: dict[str, Axis], axis: Axis) -> str | None:
    """The variable with this meaning, if there is exactly one."""
    names = [name for name in axes if axes[name] == axis]
    return names[0] if len(names) == 1 else None


def _is_time(name: str, variable: xr.Variable) -> bool:
    marked = variable.attrs.get("axis") == "T" or variable.attrs.get("standard_name") == "time"
    is_dimension = variable.dims == (name,) and is_date(variable)
    return bool(variable.ndim) and (marked or is_dimension or name.lower() == "time")


def _station(dataset: xr.Dataset, axes: dict[str, Axis]) -> str | None:
    roles = {v.attrs.get("cf_role"): str(name) for name, v in dataset.variables.items()}
    if found := [roles[role] for role in _ID_ROLES if role in roles]:
        return found[0]
    if "instance_dimension" in dataset.encoding:
        return dataset.encoding["instance_dimension"]
    lat, lon, time = (
        {dataset.variables[name].dims for name in axes if axes[name] == axis}
        for axis in ("latitude", "longitude", "time")
    )
    # Latitude and longitude share a dimension at stations; if time does too, it is a track.
    shared = [dims for dims in lat & lon - time if len(dims) == 1]
    shared = shared or [(d,) for d in dataset.dims if str(d).lower() in ("station", "stations")]
    return str(shared[0][0]) if len(shared) == 1 else None
