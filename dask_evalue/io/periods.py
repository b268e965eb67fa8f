"""The day, month, season or year that each value of a series stands for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.arrays import Array

NO_PERIOD = np.iinfo(np.int64).min  # the key of a missing date
_NAMES = {0: "daily", 1: "monthly", 3: "seasonal", 12: "yearly"}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


@dataclass(frozen=True)
class Period:
    months: int  # its length; 0 for a day
    phase: int = 0  # months from January to the start of one

    @property
    def name(self) -> str:
        return _NAMES[self.months]

    @property
    def frequency(self) -> str:
        """As `resample` spells it."""
        if self.months == 3:
            return f"QS-{_MONTHS[self.phase + 9]}" if self.phase else "QS"
        yearly = f"YS-{_MONTHS[self.phase]}" if self.phase else "YS"
        return {0: "D", 1: "MS"}.get(self.months, yearly)

    def keys(self, dates: Any) -> Array:
        """A number for each date's period, which is the same on every calendar."""
        codes, distinct = pd.factorize(pd.Series(dates, copy=False))
        keys = self.keys_of(month_numbers(distinct), _part(distinct, "day"))
        return np.append(keys, NO_PERIOD)[codes]

    def keys_of(self, month: Array, day: Array) -> Array:
        return (month - self.phase) // self.months if self.months else 31 * month + day


def month_numbers(dates: pd.Index) -> Array:
    """Months since January of the year 0."""
    return 12 * _part(dates, "year") + _part(dates, "month") - 1


def find_period(dates: pd.Index, starts: pd.Index | None = None) -> Period | None:
    """None for hourly or irregular dates. `starts` are those of their bounds, if they have any."""
    dates = dates.dropna().unique().sort_values()
    if len(dates) < 2:
        return None
    month, day = month_numbers(dates), _part(dates, "day")
    gap = np.gcd.reduce(np.diff(month))
    if np.diff(month).min() == 0 or np.ptp(day) > 3:
        days = pd.to_timedelta(np.diff(dates)).days
        return Period(0) if np.median(days) == 1 and not has_hours(dates) else None
    length = 3 if gap == 3 else 12 if gap % 12 == 0 else 1
    if starts is not None:
        first = month_numbers(starts[:1] + pd.Timedelta(days=2).to_pytimedelta())[0]
    elif length == 12 and (month[0] % 12 in (5, 6) or 4 < day[0] < 28):
        first = 0  # stamped within a calendar year
    else:  # stamped at its start, middle or end
        first = month[0] - (0 if day[0] <= 4 else length // 2 if day[0] < 28 else length - 1)
    return Period(length, int(first % length))


def coarseness(dates: pd.Index, period: Period | None) -> int:
    """Orders series from hourly to yearly. Irregular dates count as days."""
    return period.months if period else -int(has_hours(dates.dropna()))


def has_hours(dates: pd.Index) -> bool:
    """Whether the time of day varies."""
    return len(np.unique(60 * _part(dates, "hour") + _part(dates, "minute"))) > 1


def finer_data_error(response: str, period: Period, finer: str, time: str) -> ValueError:
    return ValueError(
        f"No data may be finer in time than the response, but {response} is {period.name} and "
        f"{finer} is finer. Average it first, with data.resample({time}={period.frequency!r})"
        f".mean(); or keep the response's own dates, with data.sel({time}=dates)."
    )


@dataclass(frozen=True)
class Lookup:
    """Finds dates in a series: by their period, or exactly if it has none."""

    period: Period | None
    keys: pd.Index

    @classmethod
    def of(cls, dates: pd.Index, period: Period | None) -> "Lookup":
        return cls(period, pd.Index(period.keys(dates)) if period else dates)

    def __call__(self, dates: Any) -> Array:
        """Each date's place in the series, or -1."""
        places = self.keys.get_indexer(self.period.keys(dates) if self.period else dates)
        return np.where(pd.isna(dates), -1, places)


def _part(dates: pd.Index, name: str) -> Array:
    if isinstance(dates, pd.DatetimeIndex | pd.PeriodIndex):
        return getattr(dates, name).to_numpy(np.int64)
    return np.array([getattr(date, name, 0) for date in dates], np.int64)
