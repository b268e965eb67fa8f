"""GHCN-Daily's station files as a lazy archive over station and time, in physical units."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv
import xarray as xr
from dask.base import tokenize
from dask.task_spec import DataNode, Task

from dask_evalue.arrays import Array
from dask_evalue.errors import listing, warn
from dask_evalue.io.csv.bytes import TextFile
from dask_evalue.io.files import File, for_each, stamp
from dask_evalue.settings import rows_per_block

# By element: what the stored integers are divided by, and the units then. From NOAA's readme.
_UNITS = {
    r"T(MAX|MIN|AVG|OBS|AXN)|MDT[NX]|M[NX]PN|S[NX]\d\d|ADPT|AWBT": (10, "degC"),
    r"PRCP|EVAP|MDEV|MDPR|THIC|WES[DF]": (10, "mm"),
    r"AWND|WSF[125GIM]": (10, "m s-1"),
    r"AS[LT]P": (10, "hPa"),
    r"SNOW|SNWD|MDSF": (1, "mm"),
    r"FRG[BT]|FRTH|GAHT": (1, "cm"),
    r"MDWM|WDMV": (1, "km"),
    r"AC[MS][CH]|PSUN|RH(AV|MN|MX)": (1, "%"),
    r"AWDR|WDF[125GIM]": (1, "degree"),
    r"TSUN": (1, "min"),
}
_MISSING = -9999
_WIDTH = 21 + 31 * 8  # of a .dly line: id, year, month, element, then a value and 3 flags a day
_PLACES = {"lat": "degrees_north", "lon": "degrees_east", "elevation": "m"}


@dataclass(frozen=True)
class _Contents:
    stations: list[str]
    elements: list[str]
    first: np.datetime64
    last: np.datetime64


def open_ghcn(files: Sequence[File], lists: Sequence[File]) -> xr.Dataset:
    """`lists` are copies of ghcnd-stations.txt, which give the places."""
    if not files:
        raise ValueError(
            f"{lists[0].url} only lists GHCN's stations. Give their .dly or CSV files with it."
        )
    contents = for_each(_contents, files)
    homes: dict[str, list[File]] = {}
    for file, found in zip(files, contents, strict=True):
        for station in found.stations:
            homes.setdefault(station, []).append(file)
    stations = sorted(homes)
    days = np.arange(min(c.first for c in contents), max(c.last for c in contents) + 1)
    size = max(1, rows_per_block(8) // len(days))
    batches = [stations[start : start + size] for start in range(0, len(stations), size)]
    sources = [list({f.url: f for s in batch for f in homes[s]}.values()) for batch in batches]
    token, variables = tokenize(stamp(files), size), {}
    for element in sorted({element for found in contents for element in found.elements}):
        divisor, units = next((u for k, u in _UNITS.items() if re.fullmatch(k, element)), (1, ""))
        name, read = (
            f"ghcn-{element}-{token}",
            partial(_block, element, divisor, days[0], len(days)),
        )
        graph = {
            (name, i, 0): Task((name, i, 0), read, DataNode(None, batch), DataNode(None, own))
            for i, (batch, own) in enumerate(zip(batches, sources, strict=True))
        }
        array = da.Array(graph, name, (tuple(map(len, batches)), (len(days),)), dtype=float)
        variables[element] = (("station", "time"), array, {"units": units} if units else {})
    ids = ("station", np.array(stations, object), {"cf_role": "timeseries_id"})
    coords = {"station": ids, "time": days.astype("M8[us]")}
    return xr.Dataset(variables, coords | (_places(lists, stations) if lists else {}))


def _contents(file: File) -> _Contents:
    stations, elements, days = _records(file, None)[:3]
    return _Contents(_distinct(stations), _distinct(elements), days.min(), days.max())


def _distinct(labels: Array) -> list[str]:
    runs = labels[np.append(True, labels[1:] != labels[:-1])]
    return np.unique(runs).astype(str).tolist()


def _block(
    element: str,
    divisor: int,
    first: np.datetime64,
    n_days: int,
    stations: list[str],
    files: list[File],
) -> Array:
    block, known = np.full((len(stations), n_days), np.nan), np.array(stations, "S11")
    for file in files:
        ids, _, days, values = _records(file, element)
        rows = np.searchsorted(known, ids).clip(max=len(known) - 1)
        own = known[rows] == ids
        where, values = (rows[own], (days[own] - first).astype(int)), values[own] / divisor
        if (differs := abs(block[where] - values) > 0).any():
            raise ValueError(
                f"Files must agree where they overlap, but {element} on {days[own][differs][0]} "
                f"differs between {file.url} and an earlier one. Keep one file for each station."
            )
        block[where] = values
    return block


def _records(file: File, element: str | None) -> tuple[Array, Array, Array, Array]:
    """Ids, elements, days and values of the good observations; or, for None, of every line."""
    with TextFile.detect(file, None).open() as read:
        content = b"".join(iter(partial(read, 2**24), b"")).removeprefix(b"\xef\xbb\xbf")
    try:
        return (_csv_records if b"," in content[:20] else _dly_records)(content, element)
    except ValueError as error:
        raise ValueError(
            f"{file.url} is a damaged GHCN-Daily file ({error}). Fetch it again."
        ) from error


def _dly_records(content: bytes, element: str | None) -> tuple[Array, Array, Array, Array]:
    lines = [line for line in content.splitlines() if line.strip()]
    if wrong := [line for line in lines if not _WIDTH - 3 <= len(line.rstrip()) <= _WIDTH]:
        raise ValueError(f"the line {wrong[0][:21].decode(errors='replace')!r} lacks its 31 days")
    if element:
        lines = [line for line in lines if line.startswith(element.encode(), 17)]
    chars = np.array(lines, f"S{_WIDTH}").view("S1").reshape(-1, _WIDTH)

    def text(columns: Array) -> Array:
        return np.ascontiguousarray(columns).view(f"S{columns.shape[-1]}")[..., 0]

    ids, elements = text(chars[:, :11]), text(chars[:, 17:21])
    months = _months(text(chars[:, 11:17]).astype(int))
    if element is None:
        ends = np.concatenate([months.astype("M8[D]"), (months + 1).astype("M8[D]") - 1])
        return ids, elements, ends, np.empty(0)
    fields = chars[:, 21:].reshape(-1, 31, 8)
    values, days = text(fields[..., :5]).astype(int), months.astype("M8[D]")[:, None] + range(31)
    good = (values != _MISSING) & np.isin(fields[..., 6], [b" ", b""])
    good &= days.astype("M8[M]") == months[:, None]
    rows = np.nonzero(good)[0]
    return ids[rows], elements[rows], days[good], values[good]


def _csv_records(content: bytes, element: str | None) -> tuple[Array, Array, Array, Array]:
    """Rows of id, date, element, value, and flags of measurement, quality and source."""
    types = {"f0": pa.binary(11), "f1": pa.string(), "f2": pa.binary(4), "f3": pa.int64()}
    types["f5"] = pa.string()
    table = pyarrow.csv.read_csv(
        io.BytesIO(content.partition(b"\n")[2] if content.startswith(b"ID,") else content),
        pyarrow.csv.ReadOptions(autogenerate_column_names=True, use_threads=False),
        convert_options=pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types)),
    )
    if element:
        field = pa.compute.field
        wanted = field("f2") == pa.scalar(element.encode(), types["f2"])
        passed = pa.compute.utf8_trim_whitespace(field("f5")) == ""
        table = table.filter(wanted & passed & (field("f3") != _MISSING))
    ids, elements = (
        np.frombuffer(column.buffers()[1] or b"", f"S{column.type.byte_width}", len(column))
        for column in (
            pa.concat_arrays([pa.array([], types[n]), *table[n].chunks]) for n in ("f0", "f2")
        )
    )
    dates = pa.compute.replace_substring(table["f1"], "-", "").cast(pa.int64()).to_numpy()
    days = _months(dates // 100).astype("M8[D]") + (dates % 100 - 1)
    return ids, elements, days, table["f3"].to_numpy()


def _months(numbers: Array) -> Array:
    """From such numbers as 191201."""
    if (wrong := (numbers % 100 < 1) | (numbers % 100 > 12)).any():
        raise ValueError(f"{numbers[wrong][0]} is no year and month")
    return (12 * (numbers // 100 - 1970) + numbers % 100 - 1).astype("M8[M]")


def _places(lists: Sequence[File], stations: list[str]) -> dict[str, Any]:
    wanted, rows = set(stations), {}
    for file in lists:
        for line in TextFile.detect(file, None).head(2**27).decode(errors="replace").splitlines():
            if (line := line.lstrip("\ufeff"))[:11] in wanted:
                rows[line[:11]] = [*map(float, line[11:37].split()), line[41:71].strip()]
    if absent := [station for station in stations if station not in rows]:
        warn(f"{lists[0].url} does not list {listing(absent, 3)}, which therefore have no place.")
    table = pd.DataFrame(list(rows.values()), list(rows), [*_PLACES, "name"]).reindex(stations)
    table["elevation"] = table["elevation"].mask(table["elevation"] == -999.9)
    names = ("station", table["name"].fillna("").to_numpy(object))
    return {
        name: ("station", table[name].to_numpy(float), {"units": units})
        for name, units in _PLACES.items()
    } | {"name": names}
