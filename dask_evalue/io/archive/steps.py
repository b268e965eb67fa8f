"""Bring archives with different steps of time, or different stamps for one step, to one axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_evalue.io.archive.alignment import Archives, as_index, join_keys
from dask_evalue.io.archive.conventions import (
    ancillary,
    attribute,
    bounds_of,
    find_axes,
    is_date,
    only,
    utc_offset,
)
from dask_evalue.io.archive.values import local_clock
from dask_evalue.io.periods import (
    Lookup,
    Period,
    coarseness,
    find_period,
    finer_data_error,
    month_numbers,
)


@dataclass(frozen=True)
class Timing:
    """The times of archives that hold parts of the same variables."""

    clocks: dict[str, pd.Index]  # by archive: a local time inside each value's interval
    period: Period | None
    coarseness: int

    @classmethod
    def of(cls, archives: Archives, time: str) -> "Timing":
        clocks = {source: clock_of(dataset, time) for source, dataset in archives.items()}
        if len({getattr(clock, "calendar", None) for clock in clocks.values()}) > 1:
            return cls(clocks, None, 0)  # the join will refuse them, or compare the dates
        first, *others = clocks.values()
        dates, bounds = first.append(others), bounds_of(next(iter(archives.values())), time)
        starts = None if bounds is None else as_index(bounds[:1].min(bounds.dims[-1:]))
        period = find_period(dates, starts)
        if bounds is not None and period and period.months > 1:
            length = (as_index(bounds[:1].max(bounds.dims[-1:])) - starts)[0]
            period = Period(1) if length.days <= 31 else period  # such as every January
        return cls(clocks, period, coarseness(dates, period))


def clock_of(dataset: xr.Dataset, time: str) -> pd.Index:
    stamps, bounds = dataset.variables[time], bounds_of(dataset, time)
    if bounds is None and not utc_offset(stamps):
        return as_index(stamps)
    edges = None if bounds is None else bounds.values
    return as_index(xr.Variable(time, local_clock(utc_offset(stamps), stamps.values, edges)))


def with_time_dims(archives: Archives) -> dict[str, xr.Dataset]:
    """Make time a dimension wherever it only labels one, if it is a dimension elsewhere."""
    times = {source: only(find_axes(dataset), "time") for source, dataset in archives.items()}
    result = dict(archives)
    if any(times[source] in dataset.dims for source, dataset in archives.items()):
        for source, dataset in archives.items():
            if (time := times[source]) and time not in dataset.dims and dataset[time].ndim == 1:
                result[source] = dataset.swap_dims({dataset[time].dims[0]: time})
    return result


def on_one_step(archives: Archives) -> dict[str, xr.Dataset]:
    """Stamp the finest archives alike, and spread the coarser over them. Names are unified."""
    result = dict(archives)
    found = (only(find_axes(dataset), "time") for dataset in archives.values())
    time = next(filter(None, found), "")
    dated = {s: d for s, d in archives.items() if time in d.indexes and is_date(d[time].variable)}
    groups = _sharing_variables({s: d for s, d in dated.items() if d.sizes[time]}, time)
    timings = [timing for group in groups for timing in _timings(group, time)]
    if len(timings) < 2:
        return result
    # Samples on any day of each month are monthly, unless finer data could meet them on that day.
    if all(timing.coarseness > 0 or _is_once_a_month(timing) for timing in timings):
        timings = [t if t.period else Timing(t.clocks, Period(1), 1) for t in timings]
    least = min(timing.coarseness for timing in timings)
    coarse = [timing for timing in timings if timing.period and timing.coarseness > least]
    finest = [timing for timing in timings if not timing.period or timing.coarseness == least]
    fine = {source: archives[source] for timing in finest for source in timing.clocks}
    if least > 0 and len(finest) > 1 and len({timing.period for timing in finest}) == 1:
        fine = _stamped_alike(fine, finest, time)
    elif coarse:
        for source, keys in join_keys(time, fine)[0].items():
            fine[source] = _relabelled(fine[source], time, keys, fine[source][time].variable)
    result |= fine
    for timing in coarse:
        for source in timing.clocks:
            result[source] = _spread(archives[source], source, timing, fine, time)
    return result


def _timings(group: Archives, time: str) -> list[Timing]:
    """One for the group; or, if its archives stamp one period differently, one for each."""
    pooled = Timing.of(group, time)
    if pooled.period or len(group) == 1:
        return [pooled]
    own = [Timing.of({source: dataset}, time) for source, dataset in group.items()]
    return own if len({t.period for t in own}) == 1 and own[0].coarseness > 0 else [pooled]


def _is_once_a_month(timing: Timing) -> bool:
    months = np.concatenate([month_numbers(clock.dropna()) for clock in timing.clocks.values()])
    gaps = np.diff(np.sort(months))
    return len(gaps) >= 11 and gaps.min() == np.median(gaps) == 1


def _sharing_variables(archives: Archives, time: str) -> list[dict[str, xr.Dataset]]:
    """One file of a series may be too short to show its step."""
    groups: list[tuple[set[Any], dict[str, xr.Dataset]]] = []
    for source, dataset in archives.items():
        names = {name for name, array in dataset.data_vars.items() if time in array.dims}
        names -= ancillary(dataset)
        linked = [group for group in groups if group[0] & names]
        groups = [group for group in groups if not group[0] & names]
        members = {s: d for _, group in linked for s, d in group.items()} | {source: dataset}
        groups.append((names.union(*(known for known, _ in linked)), members))
    return [members for _, members in groups]


def _stamped_alike(
    archives: Archives, timings: Sequence[Timing], time: str
) -> dict[str, xr.Dataset]:
    """Every month or year gets the stamp that it has, or would have, in the main archive."""
    period, clocks = timings[0].period, {s: c for t in timings for s, c in t.clocks.items()}
    assert period is not None
    main = max(archives, key=lambda source: len(archives[source].dims))
    model, keys = archives[main].variables[time], {s: period.keys(c) for s, c in clocks.items()}
    own = as_index(model)
    stamps: dict[int, Any] = {}
    if (period.keys(own) == keys[main]).all():
        example = own.dropna()[0]
        shift = (month_numbers(own.dropna()[:1])[0] - period.phase) % period.months
        day = 31 if own.dropna().day.min() >= 28 and np.ptp(own.dropna().day) else example.day
        for source in next(timing.clocks for timing in timings if main in timing.clocks):
            stamps |= zip(keys[source], as_index(archives[source].variables[time]), strict=True)
    else:  # they lie outside their own intervals
        example, shift, day = own.dropna()[0].replace(hour=0, minute=0, second=0), 0, 1
        model = xr.Variable(time, model.values, model.attrs)
    for key in set(np.concatenate([keys[s][clocks[s].notna()] for s in keys])) - stamps.keys():
        year, month = divmod(int(key * period.months + period.phase + shift), 12)
        first = example.as_unit("us") if isinstance(example, pd.Timestamp) else example
        first = first.replace(year=year, month=month + 1, day=1)
        last = first.days_in_month if isinstance(first, pd.Timestamp) else first.daysinmonth
        stamps[key] = first.replace(day=min(day, last))
    return {
        source: _relabelled(
            _unbounded(dataset, time), time, [stamps.get(key) for key in keys[source]], model, False
        )
        for source, dataset in archives.items()
    }


def _spread(
    dataset: xr.Dataset, source: str, timing: Timing, fine: Archives, time: str
) -> xr.Dataset:
    """The value of each period at every finer time within it."""
    assert timing.period is not None
    lookup = Lookup.of(timing.clocks[source], timing.period)
    if not lookup.keys.is_unique:
        return dataset  # the join will name the repeated dates
    places = pd.concat(
        [pd.Series(lookup(clock_of(d, time)), as_index(d.variables[time])) for d in fine.values()]
    )
    places = places[(places >= 0) & ~places.index.duplicated()]
    if not len(places):  # kept, so that the check of overlap can say how far apart they are
        return dataset
    spread = _unbounded(dataset, time).isel({time: places.to_numpy()}).copy()
    for name, variable in spread.variables.items():
        if time in variable.dims and name != time:
            refusal = finer_data_error(repr(name), timing.period, next(iter(fine)), time)
            variable.encoding = variable.encoding | {"not_a_response": str(refusal)}
            if variable.ndim == 1 and len(timing.clocks) == 1:  # lags look beyond the finer times
                variable.encoding["record"] = lookup, dataset.variables[name]
    return _relabelled(spread, time, places.index, next(iter(fine.values()))[time].variable, False)


def _unbounded(dataset: xr.Dataset, time: str) -> xr.Dataset:
    return dataset.drop_vars([attribute(dataset.variables[time], "bounds")], errors="ignore")


def _relabelled(
    dataset: xr.Dataset, time: str, stamps: Any, model: xr.Variable, bounded: bool = True
) -> xr.Dataset:
    attrs, encoding = (
        {key: value for key, value in own.items() if bounded or key != "bounds"}
        for own in (model.attrs, model.encoding)
    )
    return dataset.assign_coords({time: xr.Variable(time, pd.Index(stamps), attrs, encoding)})
