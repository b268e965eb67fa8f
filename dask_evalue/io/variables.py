"""From a stored column to plain numbers or labels, with every kind of missing value marked."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.arrays import Array
from dask_evalue.errors import listing
from dask_evalue.io.labels import plain
from dask_evalue.io.table import Column, Piece, clock_key
from dask_evalue.io.units import same_units

Codes = Mapping[str | None, Sequence[Any]]  # missing-value codes by column; None is every column

TIME_PARTS = ("year", "quarter", "season", "season_year", "month", "day", "dayofyear", "hour")
DATE_UNIT = "days since 1970-01-01"
SEASONS = ("DJF", "MAM", "JJA", "SON")
_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")


@dataclass(frozen=True)
class Variable:
    """A name in a formula: a column, or a part of a date column."""

    column: str
    kind: str
    part: str | None = None
    codes: tuple[Any, ...] = ()
    calendar: str | None = None  # of a date, once the rows have been seen
    units: str | None = None
    order: tuple[Any, ...] | None = None  # the levels of an ordered factor
    is_label: bool = False  # it serves only as a factor or as groups

    @property
    def is_text(self) -> bool:
        return self.kind == "text" or self.part == "season"

    def check(self, column: Column) -> None:
        """Refuse other data whose column of this name means something else."""
        if not same_units(self.units, column.units):
            raise ValueError(
                f"Values must be in the units of the fit, but {self.column!r} was in "
                f"{self.units!r} and is now in {column.units!r}. Convert it, and its attribute."
            )

    def take(self, piece: Piece) -> Any:
        """`read`, with the parts of a date taken from its own clock if it has one."""
        clock = clock_key(self.column)
        return self.read(piece[clock if self.part and clock in piece else self.column])

    def read(self, stored: Any) -> Any:
        """A numeric array with NaN for missing, or a Categorical."""
        if self.kind == "date":
            return self._read_dates(stored)
        if self.order:
            labels = as_labels(stored, self.codes).rename_categories(plain)
            used = labels.remove_unused_categories().categories
            if new := [level for level in used if level not in self.order]:
                raise ValueError(
                    f"Every level of {self.column!r} must have been seen in the fit, which ordered "
                    f"{listing(self.order)}, but {listing(new)} was not. Leave those rows out."
                )
            return labels.set_categories(self.order, ordered=True)
        if self.kind == "text" or (self.is_label and _needs_labels(stored)):
            return as_labels(stored, self.codes)
        return as_numbers(stored, self.codes, self.column)

    def _read_dates(self, stored: Any) -> Any:
        if self.calendar and not self.part and calendar_of(stored) not in (None, self.calendar):
            raise ValueError(
                f"Dates must be on the calendar of the fit, {self.calendar!r}, but "
                f"{self.column!r} is on {calendar_of(stored)!r}. Convert them first."
            )
        if isinstance(stored.dtype, np.dtype) and stored.dtype.kind == "M":
            if not self.part:
                return _days(np.asarray(stored))
            codes, dates = pd.factorize(np.asarray(stored))
            values = _parts_of(dates.tobytes(), dates.dtype, self.part)[codes]
        else:
            codes, dates = pd.factorize(pd.Series(stored, copy=False))
            values = np.append(_date_numbers(dates, self.part), np.nan)[codes]
        if self.part == "season":
            return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), SEASONS)
        return values


def find_variable(name: str, columns: Mapping[str, Column], codes: Codes) -> Variable:
    """`name` is a column, or `time.month`, `time.dt.month`, or `month` if one column is a date."""
    if name not in columns:  # Python rewrites some letters, such as µ, in an expression
        name = next((c for c in columns if unicodedata.normalize("NFKC", c) == name), name)
    if name in columns:
        declared = (*codes.get(None, ()), *codes.get(name, ()))
        found = columns[name]
        order = tuple(map(plain, found.levels)) if found.ordered and found.levels else None
        return Variable(name, found.kind, codes=declared, units=found.units, order=order)
    dates = [column for column in columns if columns[column].kind == "date"]
    base, _, part = name.rpartition(".")
    matches = [column for column in dates if base in ("", column, f"{column}.dt")]
    matches = [column for column in matches if columns[column].axis == "time"] or matches
    if part in TIME_PARTS and len(matches) == 1:
        return Variable(matches[0], "date", part)
    close = [column for column in columns if column.casefold() == name.casefold()]
    parts = [f"{column}.{known}" for column in matches for known in TIME_PARTS]
    close += get_close_matches(name, [*columns, *parts], 1)
    hint = f"Did you mean {close[0]!r}?" if close else "Put `backticks` around unusual names."
    if part in TIME_PARTS and not close:
        hint = f"For a part of a date, one column must hold dates, but {len(dates)} do."
    raise ValueError(f"{name!r} is not in the data, whose columns are {listing(columns)}. {hint}")


def as_numbers(stored: Any, codes: Sequence[Any], name: str) -> Array:
    """Integers, booleans and float32 keep their type unless something is missing."""
    if isinstance(stored, np.ma.MaskedArray):
        masked = np.ma.getmaskarray(stored)
        return np.where(masked, np.nan, as_numbers(stored.data, codes, name))
    kind = stored.dtype.kind
    if kind == "c":
        raise TypeError(f"Numbers must be real, but {name!r} is complex. Take its real part.")
    if kind == "m":
        stored = stored / np.timedelta64(1, "D")
    elif kind not in "biuf":
        stored = _parse_numbers(np.asarray(stored, dtype=object), codes, name)
    if not isinstance(stored.dtype, np.dtype):
        exact = kind in "biu" and not pd.isna(stored).any()
        stored = stored.to_numpy(np.int64) if exact else stored.to_numpy(float, na_value=np.nan)
    values = np.asarray(stored)
    numeric = [code for code in codes if not isinstance(code, str)]
    if not numeric:
        return values
    # A code such as 999.9 or 1e20 may have been through float32 or through packing.
    missing = np.zeros(values.shape, dtype=bool)
    for code in np.array(numeric, dtype=float):
        missing |= abs(values - code) <= _code_tolerance(code)
    return np.where(missing, np.nan, values) if missing.any() else values


def has_long_integers(stored: Any) -> bool:
    """Whether a column holds ids that would be merged if a gap turned them into floats."""
    if isinstance(stored.dtype, pd.CategoricalDtype):
        stored = pd.Categorical(stored).categories
    if stored.dtype.kind == "O":
        stored = pd.to_numeric(pd.Series(stored, dtype=object).dropna(), errors="coerce")
    if stored.dtype.kind not in "iu" or stored.dtype.itemsize < 8 or not len(stored):
        return False
    return any(
        pd.notna(end) and end is not np.ma.masked and abs(int(end)) >= 2**53
        for end in (stored.min(), stored.max())
    )


def _needs_labels(stored: Any) -> bool:
    """Whether numbers could not stand for these labels: some are words, or too long."""
    labels = (
        pd.Categorical(stored).categories
        if isinstance(stored.dtype, pd.CategoricalDtype)
        else pd.Index([])
    )
    return pd.to_numeric(labels, errors="coerce").hasnans or has_long_integers(stored)


def _code_tolerance(code: float) -> float:
    if abs(code) > 1e30:  # netCDF's default fill, 9.96921e36, is quoted to three digits
        return 1e-3 * abs(code)
    return 0.0 if code == int(code) and abs(code) < 2**53 else 1e-7 * abs(code)


def _parse_numbers(values: Array, codes: Sequence[Any], name: str) -> Array:
    flat = pd.Series(values.ravel(), dtype=object)
    flat = flat.mask(flat.isin([code for code in codes if isinstance(code, str)]))
    numbers = pd.to_numeric(flat, errors="coerce")
    words = flat[numbers.isna() & flat.notna()]
    if len(words):
        raise ValueError(
            f"{name!r} must hold numbers, but it has {listing(words.unique(), 3)}. Declare "
            "missing codes in na_values, or use a formula, which codes text as a factor."
        )
    return numbers.to_numpy(float, na_value=np.nan).reshape(values.shape)


def as_labels(stored: Any, codes: Sequence[Any] = ()) -> pd.Categorical:
    if isinstance(stored, np.ma.MaskedArray):
        stored = np.ma.filled(stored.astype(object), np.nan)
    if isinstance(stored.dtype, pd.CategoricalDtype):
        labels = pd.Categorical(stored)
    else:
        labels = pd.Categorical.from_codes(*pd.factorize(pd.Series(stored, copy=False)))
    if len(labels.categories) and isinstance(labels.categories[0], bytes):
        labels = labels.rename_categories(bytes.decode)
    if codes:
        spellings = [*codes, *(f"{code:g}" for code in codes if not isinstance(code, str))]
        labels = labels.remove_categories(labels.categories[labels.categories.isin(spellings)])
    return labels


def missing_rows(values: Any) -> Array | None:
    if isinstance(values, pd.Categorical):
        missing = values.codes < 0
    elif values.dtype.kind == "f":
        missing = np.isnan(values)
    else:
        return None
    return missing if missing.any() else None


def calendar_of(stored: Any) -> str | None:
    present = pd.Series(stored, copy=False).dropna()
    if not len(present):
        return None
    calendar = getattr(present.iloc[0], "calendar", "standard")
    return "standard" if calendar in _GREGORIAN else calendar


@lru_cache(maxsize=8)  # station after station has the same dates
def _parts_of(dates: bytes, dtype: Any, part: str) -> Array:
    return np.append(_date_numbers(pd.DatetimeIndex(np.frombuffer(dates, dtype)), part), np.nan)


def _date_numbers(dates: pd.Index, part: str | None) -> Array:
    if part == "season_year":
        return _date_numbers(dates, "year") + (_date_numbers(dates, "month") == 12)
    if part in ("season", "quarter"):
        months = _date_numbers(dates, "month")
        return months % 12 // 3 if part == "season" else (months + 2) // 3
    if len(dates) and hasattr(dates[0], "calendar"):
        if part:
            return np.array([getattr(d, part.replace("ofyear", "ofyr")) for d in dates], float)
        import cftime

        return np.asarray(cftime.date2num(list(dates), DATE_UNIT, dates[0].calendar), float)
    if dates.dtype.kind == "O" and len(dates) and getattr(dates[0], "tzinfo", None):
        # Offsets may differ, as in summer; the parts of each are those of its own clock.
        local = [date.replace(tzinfo=None) for date in dates]
        dates = pd.DatetimeIndex(local) if part else pd.to_datetime(list(dates), utc=True)
    stamps = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
    stamps = pd.DatetimeIndex(stamps if stamps.dtype.kind == "M" else list(stamps))
    if part:
        return getattr(stamps, part.replace("ofyear", "_of_year")).to_numpy(float)
    return _days((stamps.tz_convert(None) if stamps.tz else stamps).to_numpy())


def _days(instants: Array) -> Array:
    """NumPy's own arithmetic on dates is several times slower."""
    unit, count = np.datetime_data(instants.dtype)
    if unit in ("Y", "M", "W", "generic"):
        return _days(instants.astype("M8[D]"))
    days = instants.view(np.int64) / (np.timedelta64(1, "D") / np.timedelta64(count, unit))  # type: ignore[call-overload]
    days[instants.view(np.int64) == np.iinfo(np.int64).min] = np.nan
    return days
