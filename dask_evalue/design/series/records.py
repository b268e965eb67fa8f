"""An index that was joined to a table keeps its whole record, beyond the table's own times."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.arrays import Array
from dask_evalue.formula import cycles
from dask_evalue.formula.clock import Clock
from dask_evalue.formula.cycles import Cycle, station_keys
from dask_evalue.formula.history import YEAR, History, Window, as_series, make_keys, split_keys
from dask_evalue.io.periods import Lookup


@dataclass(frozen=True)
class Record:
    """A series that varies with the date alone, which can be read at any step of any clock."""

    lookup: Lookup
    values: Array

    def at(self, clock: Clock, keys: Array) -> tuple[Array, Array]:
        """Those of `keys` that the series covers, and its values there."""
        steps, period = split_keys(keys)[0], self.lookup.period
        if period:
            months, days = clock.months_and_days(steps)
            places = self.lookup.keys.get_indexer(period.keys_of(months + 12 * 1970, days))
        else:
            places = pd.Index(clock.position(self.lookup.keys)).get_indexer(steps)
        return keys[places >= 0], self.values[places[places >= 0]]

    def span(self, clock: Clock) -> Array:
        """Steps that take in the whole series."""
        period, known = self.lookup.period, self.lookup.keys
        if not period:
            ends = clock.position(known)
        else:
            months = known.to_numpy() * period.months if period.months else known.to_numpy() // 31
            ends = clock.near(np.array([months.min() - 24, months.max() + 24]) - 12 * 1970)
        return np.arange(np.floor(np.nanmin(ends)), np.nanmax(ends) + 1)


def find_records(table: Any, history: History) -> dict[str, Record]:
    """By the name of the variable."""
    joined, found = dict(getattr(table, "records", {})), {}
    for name, stored in getattr(getattr(table, "dataset", None), "variables", {}).items():
        joined |= {name: stored.encoding["record"]} if "record" in stored.encoding else {}
    for name, variable in history.inputs.items():
        if variable.column in joined and variable.kind != "date" and history.clock.unit != "number":
            lookup, values = joined[variable.column]
            # Times that are matched exactly say nothing of a whole day or month.
            if lookup.period or history.clock.unit not in ("month", "day"):
                found[name] = Record(lookup, as_series(variable.read(np.asarray(values))))
    return found


def learn_from_records(
    history: History, records: Mapping[str, Record], window: Window | None
) -> dict[str, Cycle]:
    """The cycles of anomalies that are made of records alone. Monthly ones stay by month."""
    found: dict[str, Cycle] = {}
    over = history.inputs[window[0]] if window else history.inputs.get(YEAR)
    if over is None or over.column != history.time or over.part not in ("year", "season_year"):
        return found  # only the table's own rows can say which period they are in
    for name in history.anomalies:
        used = [records.get(variable) for variable in history.only([name]).inputs]
        own = [record for record in used if record]
        if len(own) < len(used):
            continue
        clock, teachers = history.clock, history.operations[name].argument.variables
        steps = own[0].span(clock)
        keys, means = make_keys(steps), {n: cycle.values for n, cycle in found.items()}
        stored = {variable: record.at(clock, keys) for variable, record in records.items()}
        values = history.evaluate(teachers, keys, stored, means)
        months = clock.months_and_days(steps)[0]
        values[YEAR] = 1970 + months // 12
        if window:
            values[window[0]] = 1970 + (months + (over.part == "season_year")) // 12
        lesson = history.lesson(name, window, values)
        if all(record.lookup.period and record.lookup.period.months for record in own):
            steps, lesson = _by_month(months, lesson)
            clock = replace(clock, unit="month", step=1, origin=0)
        coefficients = cycles.solve(clock, cycles.sums(clock, steps, lesson))
        found[name] = Cycle((), station_keys([], 1).reshape(()), coefficients)
    return found


def _by_month(months: Array, values: Array) -> tuple[Array, Array]:
    """So that a leap February counts no more than another."""
    present = np.isfinite(values)
    unique, places = np.unique(months[present], return_inverse=True)
    return unique, np.bincount(places, values[present]) / np.bincount(places)
