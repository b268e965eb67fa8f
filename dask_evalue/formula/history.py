"""Compute lags, running means and anomalies, given the stored values that they look back on.

A key is a station's rank and a step of time in one integer, so a lag subtracts from it. Values
run along their last axis beside keys. An archive keeps its stations on the axes before that.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.arrays import Array
from dask_evalue.block import distinct
from dask_evalue.formula import cycles
from dask_evalue.formula.clock import Clock
from dask_evalue.formula.cycles import Cycle
from dask_evalue.formula.factors import level_keys
from dask_evalue.formula.operations import Operation
from dask_evalue.io.labels import label_keys
from dask_evalue.io.table import Column
from dask_evalue.io.variables import Variable

Stored = Mapping[str, tuple[Array, Array]]  # by variable: sorted keys, and the values beside them
Window = tuple[str, tuple[Any, ...]]  # a variable, and the labels of the rows to keep

YEAR = "\0year"
_STEP_BITS = 40
_ZERO = 1 << (_STEP_BITS - 1)


def make_keys(steps: Array, ranks: Any = 0) -> Array:
    return (np.asarray(ranks, np.int64) << _STEP_BITS) + _ZERO + steps.astype(np.int64)


def split_keys(keys: Array) -> tuple[Array, Array]:
    """The steps, and the stations' ranks."""
    return (keys & (2 * _ZERO - 1)) - _ZERO, keys >> _STEP_BITS


def looking_back(keys: Array, offsets: Iterable[int]) -> Array:
    """The sorted keys that lie any of `offsets` before any of the sorted, distinct `keys`."""
    steps = np.array(sorted(offsets))
    parts = []
    for run in np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1):
        if len(run) == 1:
            parts.append(keys - run[0])
            continue
        counts = np.minimum(np.diff(keys, prepend=keys[:1] - len(run)), len(run))
        parts.append(
            np.repeat(keys - run[0] + 1 - counts.cumsum(), counts) + np.arange(counts.sum())
        )
    return parts[0] if len(parts) == 1 else distinct(np.concatenate(parts))


def as_series(values: Any) -> Array:
    """Floats or objects, either of which can hold NaN where a time is absent."""
    return np.asarray(values, dtype=object if isinstance(values, pd.Categorical) else float)


@dataclass(frozen=True, eq=False)
class History:
    """What a formula's operations need to know of a table, and what they have learnt from it."""

    operations: Mapping[str, Operation]
    inputs: Mapping[str, Variable]
    time: str
    stations: tuple[str, ...]  # the columns that tell a long table's stations apart
    clock: Clock
    cycles: Mapping[str, Cycle] = field(default_factory=dict)

    @property
    def anomalies(self) -> list[str]:
        return [name for name, op in self.operations.items() if op.function == "anomaly"]

    def offsets(self, names: Iterable[str]) -> dict[str, set[int]]:
        """For `names` and all that they are made from, the steps back at which each is needed."""
        needed = {name: {0} for name in names}
        for name, operation in reversed(list(self.operations.items())):
            if name in needed:
                reach = range(operation.nearest, operation.furthest + 1)
                further = {offset + step for offset in needed[name] for step in reach}
                for inner in operation.argument.variables:
                    needed[inner] = needed.get(inner, set()) | further
        return needed

    def only(self, names: Iterable[str]) -> "History":
        """No more than `names` need."""
        needed = self.offsets(names)
        return replace(
            self,
            operations={name: op for name, op in self.operations.items() if name in needed},
            inputs={name: variable for name, variable in self.inputs.items() if name in needed},
            cycles={name: cycle for name, cycle in self.cycles.items() if name in needed},
        )

    def describe(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """The column that each operation makes."""
        found = {
            name: Column("number") if v.kind == "date" else columns[v.column]
            for name, v in self.inputs.items()
        } | {name: Column("text") for name, v in self.inputs.items() if v.part == "season"}
        for name, operation in self.operations.items():
            inner = [found[variable] for variable in operation.argument.variables]
            single = any(column.single for column in inner)
            same = inner[0] if len(operation.argument.nodes) == 1 else Column("number")
            if same.kind == "text" and operation.function != "lag":
                raise ValueError(
                    f"{operation.function}() needs numbers, but {operation.argument.text!r} is "
                    f"text. Compare it with a label, as in {operation.argument.text} == 'a'."
                )
            step = same.step * (operation.function == "lag")
            found[name] = replace(same, single=single, step=step, in_dot=False, axis=None)
        return {name: found[name] for name in self.operations}

    def teachers(self, anomaly: str, window: Window | None) -> list[str]:
        """The variables from which an anomaly's cycle is learnt."""
        operation = self.operations[anomaly]
        choosers = [*[YEAR] * bool(operation.base), *(window[:1] if window else ())]
        return list(dict.fromkeys([*operation.argument.variables, *choosers]))

    def lesson(self, anomaly: str, window: Window | None, values: Mapping[str, Array]) -> Array:
        """The anomaly's argument, missing outside its base years and outside the window."""
        operation, used = self.operations[anomaly], np.ones((), dtype=bool)
        if operation.base:
            used = (operation.base[0] <= values[YEAR]) & (values[YEAR] <= operation.base[1])
        if window:
            periods = values[window[0]]
            inside = pd.notna(periods)
            labels = pd.Categorical(periods[inside]) if periods.dtype == object else periods[inside]
            inside[inside] = np.isin(label_keys(labels), level_keys(window[1]))
            used = used & inside
        argument = self._argument(operation, values)
        return argument if used.ndim == 0 else np.where(used, argument, np.nan)

    def evaluate(
        self, names: Sequence[str], keys: Array, stored: Stored, means: Mapping[str, Array]
    ) -> dict[str, Array]:
        """`names` at `keys`. `means` has each anomaly's cycles: by rank, or on the leading axes."""
        needed, own, found = self.offsets(names), distinct(keys), dict(stored)
        for name, operation in self.operations.items():
            if name not in needed:
                continue
            here = looking_back(own, needed[name])
            there = looking_back(here, range(operation.nearest, operation.furthest + 1))
            inner = {n: _at(*found[n], there) for n in operation.argument.variables}
            values = self._argument(operation, inner)
            if operation.function == "running_mean":
                length = operation.furthest + 1
                values = _at(there[length - 1 :], _moving_sums(values, length), here) / length
            elif operation.function == "anomaly":
                steps, ranks = split_keys(here)
                is_flat = means[name].ndim > values.ndim
                values = values - cycles.expected(
                    self.clock, steps, means[name], ranks if is_flat else None
                )
            found[name] = here, values
        order: Any = slice(None) if np.array_equal(own, keys) else np.searchsorted(own, keys)
        return {name: _at(*found[name], own)[..., order] for name in names}

    def _argument(self, operation: Operation, values: Mapping[str, Array]) -> Array:
        expression = operation.argument
        if len(expression.nodes) == 1:
            return values[expression.variables[0]]
        whole = np.broadcast_arrays(*(values[name] for name in expression.variables))
        present = np.logical_and.reduce([pd.notna(array) for array in whole])
        rows = {
            name: self.inputs[name].read(array[present])
            if name in self.inputs and self.inputs[name].order
            else array[present]
            for name, array in zip(expression.variables, whole, strict=True)
        }
        computed = np.asarray(expression.evaluate(rows, lambda *_: None))
        if computed.dtype.kind not in "biuf":
            raise ValueError(f"{expression.text!r} must give numbers, to be used along time.")
        result = np.full(present.shape, np.nan)
        # An undefined value, such as the log of -1, is a fault to report and not a gap.
        result[present] = np.where(np.isnan(computed), np.inf, computed)
        return result


def _at(known: Array, values: Array, keys: Array) -> Array:
    """`values` at `keys`, and NaN where `known` lacks one. A run of them is not copied."""
    start = int(np.searchsorted(known, keys[0])) if len(keys) else 0
    if np.array_equal(known[start : start + len(keys)], keys):
        return values[..., start : start + len(keys)]
    if not len(known):
        return np.full((*values.shape[:-1], len(keys)), np.nan, values.dtype)
    places = np.minimum(np.searchsorted(known, keys), len(known) - 1)
    result = values[..., places]
    result[..., known[places] != keys] = np.nan
    return result


def _moving_sums(values: Array, length: int) -> Array:
    """Of each run of `length`. Doubling, unlike a cumulative sum, rounds alike in any chunks."""
    count, total, start, span = values.shape[-1] - length + 1, np.zeros(1), 0, 1
    with np.errstate(invalid="ignore"):
        while span <= length:
            if length & span:
                total, start = total + values[..., start : start + max(count, 0)], start + span
            if 2 * span <= length:
                values = values[..., :-span] + values[..., span:]
            span *= 2
    return total
