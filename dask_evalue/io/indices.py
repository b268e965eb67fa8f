"""Climate indices in the text layouts of NOAA's PSL and CPC."""

import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dask_evalue.errors import listing
from dask_evalue.io import files
from dask_evalue.io.csv.bytes import TextFile
from dask_evalue.storage.access import access, redacted

if TYPE_CHECKING:
    import xarray as xr

_MOST_BYTES = 2**24
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|(?i:nan)|NA|\*{3,}"
_ROW = re.compile(rf"\d{{4}}(?:(?:[\s,]+|(?=-))(?:{_NUMBER}))+")
_SEASONS = [("DJFMAMJJASONDJ")[month : month + 3] for month in range(12)]  # by middle month
# No index takes these values, so they mean missing whether or not a footer says so.
_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, 999.9, 9999.9)

Row = tuple[int, list[str]]  # the line's number, and its fields


def read_index(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> "xr.DataArray":
    """Read a monthly climate index as NOAA's PSL and CPC publish it.

    A row may hold a year and its months; a year, a month and a value; or a season such as DJF, a
    year and values, of which the anomaly is read and dated at the season's middle month. Titles,
    footers and codes for missing are understood.

    Parameters
    ----------
    path : path or URL
    name : str
        What formulas call the index. By default, the first word of the file's name.
    storage_options : dict
        For fsspec, with a URL.

    Returns
    -------
    xarray.DataArray
        Over ``time``, at the first of each month from the first value to the last.

    Examples
    --------
    >>> np.savetxt("nao.txt", [[1950, 1, 0.92], [1950, 2, 0.4]], "%g")
    >>> de.read_index("nao.txt").sel(time="1950-02").item()
    0.4
    """
    if name is not None and (not isinstance(name, str) or not name):
        raise TypeError(f"name must be the text that formulas will use, but it is {name!r}.")
    with access(storage_options, path):
        found = files.find(path)
    if len(found) > 1 or found[0].format in ("Parquet", "zarr", "netCDF"):
        raise ValueError(
            f"read_index takes one text file, but {redacted(os.fspath(path))!r} is not one. "
            "Other data can go into the list as they are."
        )
    return index_of(found[0], name)


def index_of(file: files.File, name: str | None = None) -> "xr.DataArray":
    import xarray as xr

    text = TextFile.detect(file, None)
    head = text.head(_MOST_BYTES).decode(text.encoding, "replace").lstrip("\ufeff")
    lines = [line.strip(" \t,") for line in head.replace("−", "-").splitlines()]
    months, values = _by_season(lines, file.url) or _by_year(lines, file.url)
    series = pd.Series(values, np.array(months) - 12 * 1970, dtype=float)
    if not series.index.is_unique:
        month = np.datetime64(int(series.index[series.index.duplicated()][0]), "M")
        raise ValueError(
            f"An index has one value a month, but {file.url} has {month} twice. If it holds "
            "several tables, keep one."
        )
    series = series[~series.isin(_CODES)].dropna()
    if series.empty:
        raise ValueError(f"Every value in {file.url} is missing. Check that it is the right file.")
    series = series.reindex(range(series.index.min(), series.index.max() + 1))
    time = series.index.to_numpy().astype("M8[M]").astype("M8[us]")
    words = re.findall(r"\w+", file.path.rpartition("/")[2].removeprefix("norm.")) or ["index"]
    return xr.DataArray(series.to_numpy(), {"time": time}, "time", name or words[0])


def _by_season(lines: list[str], url: str) -> tuple[list[int], list[float]] | None:
    split = [(number, re.split(r"[\s,]+", line)) for number, line in enumerate(lines, 1)]
    rows = [(number, fields) for number, fields in split if fields[0].upper() in _SEASONS]
    rows = [row for row in rows if len(row[1]) > 1 and row[1][1].isdecimal()]
    if not rows:
        return None
    header = next((fields for _, fields in reversed(split[: rows[0][0] - 1]) if any(fields)), [])
    names, width = [field.upper() for field in header], len(rows[0][1])
    if width != 3 and (len(names) != width or names.count("ANOM") != 1):
        raise _several_values(url, width - 2)
    for number, fields in rows:
        if len(fields) != width or not all(re.fullmatch(_NUMBER, field) for field in fields[1:]):
            raise _bad_line(url, number, lines, f"a season and {width - 1} numbers")
    column = 2 if width == 3 else names.index("ANOM")
    months = [12 * int(fields[1]) + _SEASONS.index(fields[0].upper()) for _, fields in rows]
    return months, [_number(fields[column]) for _, fields in rows]


def _by_year(lines: list[str], url: str) -> tuple[list[int], list[float]]:
    rows = [
        (number, re.findall(_NUMBER, line))
        for number, line in enumerate(lines, 1)
        if _ROW.fullmatch(line)
    ]
    if rows and len(rows[0][1]) == 2 and re.fullmatch(r"\d{4}", rows[0][1][1]):
        rows = rows[1:]  # PSL starts with the first year and the last
    width = len(rows[0][1]) if rows else 0
    is_long = width > 2 and all(fields[1].isdecimal() for _, fields in rows) and width < 13
    if is_long and width > 3:
        raise _several_values(url, width - 2)
    if not is_long and width != 13:
        raise ValueError(
            "The rows of an index must hold a year and 12 months; a year, a month and a value; or "
            f"a season, a year and values. Those of {url} do not: it starts with "
            f"{listing([line[:60] for line in lines if line][:2])}. Read it with pandas, and pass "
            "a Series with a date index."
        )
    _check_rows(rows, lines, url, is_long)
    footer = next((line for line in lines[rows[-1][0] :] if line), "")
    code = _number(footer.split()[0]) if re.fullmatch(rf"({_NUMBER})", footer) else np.nan
    months, values = [], []
    for _, (year, *fields) in rows:
        first = int(fields.pop(0)) - 1 if is_long else 0
        months += [12 * int(year) + first + month for month in range(len(fields))]
        values += [np.nan if value == code else value for value in map(_number, fields)]
    return months, values


def _check_rows(rows: list[Row], lines: list[str], url: str, is_long: bool) -> None:
    """Nothing that starts like a row is skipped, and only the last year may be unfinished."""
    fields_at = dict(rows)
    expected = "a year, a month and a value" if is_long else "a year and 12 numbers"
    for number, line in enumerate(lines, 1):
        fields = fields_at.get(number)
        if fields is None:
            words = re.split(r"[\s,]+", line)
            is_placed = rows[0][0] < number < rows[-1][0] or len(words) == len(rows[0][1])
            fits = not (is_placed and re.match(r"\d{4}[\s,].*\d", line))
        elif is_long:
            fits = len(fields) == 3 and 1 <= int(fields[1]) <= 12
        else:
            fits = len(fields) == 13 or (number == rows[-1][0] and len(fields) < 13)
        if not fits:
            raise _bad_line(url, number, lines, expected)


def _number(field: str) -> float:
    return np.nan if field == "NA" or "*" in field else float(field.lower().replace("d", "e"))


def _bad_line(url: str, number: int, lines: list[str], expected: str) -> ValueError:
    return ValueError(
        f"Each row of {url} must hold {expected}, but line {number} is {lines[number - 1]!r}. "
        "Correct it, or fetch the file again."
    )


def _several_values(url: str, count: int) -> ValueError:
    return ValueError(
        f"An index has one value a month, but the rows of {url} have {count}. Read it with pandas, "
        "and pass a DataFrame with a date index."
    )
