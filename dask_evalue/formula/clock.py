"""Times as whole numbers of steps, so that "k steps earlier" is a subtraction on any calendar."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.arrays import Array
from dask_evalue.block import distinct
from dask_evalue.errors import TooFewRowsError, warn
from dask_evalue.formula.calendars import months_and_days, year_length
from dask_evalue.io.variables import Variable, calendar_of

_PER_DAY = {"day": 1, "second": 86_400, "millisecond": 86_400_000}
_DATE_UNITS = ("month", *_PER_DAY)  # coarsest first
_OFF_STEP = 0.05  # of a step, for times such as decimal years, which are stored rounded
_RARE = 0.05  # of the gaps between times


@dataclass(frozen=True)
class Clock:
    """Step 0 is `origin` units after 1970 began, and each step is `step` units long."""

    unit: str  # "number" for a time that is not a date
    step: float
    origin: float
    calendar: str | None = None

    def on(self, times: Any) -> "Clock":
        """The same steps, on the calendar of `times`."""
        return replace(self, calendar=calendar_of(times))

    def position(self, times: Any) -> Array:
        """In steps, whole or not."""
        return (_ticks(times, self.unit) - self.origin) / self.step

    def steps(self, times: Any, name: str) -> Array:
        """As floats, with NaN for a missing time."""
        exact = self.position(times)
        steps = np.round(exact)
        off = abs(exact - steps) > (_OFF_STEP if self.unit == "number" else 0)
        if off.any():
            raise ValueError(
                f"Times must be whole steps of {self} apart, as in the fit, but {name!r} has "
                f"{np.asarray(times)[off][0]}. Resample the data to those steps."
            )
        return steps

    def months_and_days(self, steps: Array) -> tuple[Array, Array]:
        """Months since January 1970, and days of the month."""
        ticks = self.origin + steps * self.step
        if self.unit == "month":
            return ticks.astype(np.int64), np.ones(len(ticks), np.int64)
        return months_and_days(ticks / _PER_DAY[self.unit], self.calendar)

    def near(self, months: Array) -> Array:
        """Steps within a few days of the starts of these months since January 1970."""
        per_month = year_length(self.calendar) / 12 * _PER_DAY.get(self.unit, 0) or 1
        return (months * per_month - self.origin) / self.step

    def phases(self, steps: Array) -> Array:
        """The share of the year that has gone by."""
        days = (self.origin + steps * self.step) / _PER_DAY[self.unit]
        return days / year_length(self.calendar) % 1

    def __str__(self) -> str:
        unit = "" if self.unit == "number" else f" {self.unit}{'' if self.step == 1 else 's'}"
        return f"{self.step:g}{unit}"


@dataclass(frozen=True)
class Spacing:
    """What some rows tell of the step. It is in the coarsest unit that keeps their times apart."""

    ticks: dict[str, Array]  # distinct, for each unit in which no station has two rows
    stations: Array
    n_rows: int
    calendar: str | None

    @classmethod
    def of(cls, times: Any, stations: Array, dated: bool) -> "Spacing":
        """Every row has a time, and the key of its station."""
        codes, unique = pd.factorize(pd.Series(times, copy=False))
        ranks, keys = pd.factorize(stations)
        found: dict[str, Array] = {}
        for unit in _DATE_UNITS if dated else ("number",):
            ticks, places = np.unique(_ticks(unique, unit), return_inverse=True)
            if found or len(distinct(ranks * len(ticks) + places[codes])) == len(codes):
                found[unit] = ticks
        return cls(found, keys, len(codes), calendar_of(unique) if dated else None)

    def merge(self, other: "Spacing") -> "Spacing":
        ticks = {
            u: np.union1d(t, other.ticks[u]) for u, t in self.ticks.items() if u in other.ticks
        }
        stations = distinct(np.concatenate([self.stations, other.stations]))
        return Spacing(ticks, stations, self.n_rows + other.n_rows, self.calendar or other.calendar)

    def clock(self, name: str, regular: bool) -> Clock | None:
        """None if a station has a time twice. Only lags and running means need `regular` times."""
        if not self.n_rows:
            raise TooFewRowsError(f"The data must have rows with a time, but {name!r} has none.")
        roomy = [u for u, t in self.ticks.items() if self.n_rows <= len(t) * len(self.stations)]
        if not roomy:
            return None
        ticks = self.ticks[roomy[0]]
        gaps = np.diff(ticks) if len(ticks) > 1 else np.ones(1)
        if (gaps == np.round(gaps)).all():
            step = float(np.gcd.reduce(gaps.astype(np.int64)))
        else:
            step = float(gaps.sum() / np.round(gaps / gaps.min()).sum())
        clock, counts = (
            Clock(roomy[0], step, float(ticks[0]), self.calendar),
            (ticks - ticks[0]) / step,
        )
        single = np.mean(np.round(gaps / step) == 1)
        if regular and (not single or abs(counts - np.round(counts)).max() > _OFF_STEP):
            raise ValueError(
                f"Lags and running means need times at regular steps, with or without gaps, but "
                f"those of {name!r} are from {replace(clock, step=gaps.min())} to "
                f"{replace(clock, step=gaps.max())} apart. Resample the data to one step, or "
                "give time= a count of the steps."
            )
        if regular and single < _RARE:
            warn(
                f"A step of {name!r} is taken to be {clock}, though only {single:.1%} of its "
                "times are that close to the next. If some times are stray, round or remove them."
            )
        return clock


def repeated_times(time: str, stations: tuple[str, ...]) -> ValueError:
    where = (
        f"for one {' and '.join(map(repr, stations))}" if stations else "and no station is named"
    )
    return ValueError(
        f"lag, running_mean and anomaly need one row for each station and step of time, but "
        f"{time!r} has a step twice {where}. Name the stations' column with space=, or average "
        "the rows that share a step."
    )


def _ticks(times: Any, unit: str) -> Array:
    """Whole units since 1970. Months and days are those of the local clock."""
    if unit == "number":
        return np.asarray(Variable("time", "number").read(times), dtype=float)
    codes, unique = pd.factorize(pd.Series(times, copy=False))
    if unit == "month":
        year, month = (Variable("time", "date", part).read(unique) for part in ("year", "month"))
        ticks = 12 * (year - 1970) + month - 1
    elif unit == "day":
        if len(unique) and getattr(unique[0], "tzinfo", None):
            unique = pd.Index([time.replace(tzinfo=None) for time in unique])
        # Midnight, stored as a float, can come back a moment early.
        ticks = np.floor(Variable("time", "date").read(unique) + 1e-5)
    else:
        ticks = np.round(Variable("time", "date").read(unique) * _PER_DAY[unit])
    return np.append(ticks, np.nan)[codes]
