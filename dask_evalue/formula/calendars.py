"""The month and the day of a count of days since 1970, on each of CF's calendars."""

import numpy as np

from dask_evalue.arrays import Array

_COMMON = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
_LEAP = [31, 29, *_COMMON[2:]]
# The months' lengths from 1970 on, until they repeat.
_MONTHS = {
    "noleap": _COMMON,
    "all_leap": _LEAP,
    "360_day": [30] * 12,
    "julian": [*_COMMON, *_COMMON, *_LEAP, *_COMMON],
}


def year_length(calendar: str | None) -> float:
    return 12 * float(np.mean(_MONTHS[calendar])) if calendar in _MONTHS else 365.2425


def months_and_days(days: Array, calendar: str | None) -> tuple[Array, Array]:
    """Months since January 1970, and days of the month."""
    whole = np.floor(days).astype(np.int64)
    if calendar not in _MONTHS:
        months = whole.astype("M8[D]").astype("M8[M]")
        return months.astype(np.int64), whole - months.astype("M8[D]").astype(np.int64) + 1
    starts = np.cumsum([0, *_MONTHS[calendar]])
    rounds, rest = np.divmod(whole, starts[-1])
    month = np.searchsorted(starts, rest, side="right") - 1
    return rounds * (len(starts) - 1) + month, rest - starts[month] + 1
