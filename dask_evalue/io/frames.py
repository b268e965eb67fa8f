"""pandas and Dask DataFrames as tables."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from dask.task_spec import DataNode, TaskRef
from pandas.api import types

from dask_evalue.errors import listing
from dask_evalue.io.table import Column, Partitions
from dask_evalue.io.variables import Codes
from dask_evalue.settings import rows_per_block

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}


class FrameTable:
    """A pandas or Dask DataFrame. Its index is used only for dates that no column has."""

    stamp = None

    def __init__(self, frame: Any, codes: Codes) -> None:
        names = [str(name) for name in frame.columns]
        refuse_duplicates(names, "the data")
        self.frame = frame if names == list(frame.columns) else frame.rename(columns=str)
        self.columns = {
            name: describe(dtype, self._objects(name, codes) if dtype == "O" else None)
            for name, dtype in zip(names, frame.dtypes, strict=True)
        }
        index = getattr(frame, "_meta", frame).index
        levels = {
            str(level.name or f"index[{number}]"): (number, describe(level.dtype, level[:100]))
            for number, level in enumerate(getattr(index, "levels", [index]))
        }
        dated = [
            c.kind == "date" for c in (*self.columns.values(), *(c for _, c in levels.values()))
        ]
        self._levels: dict[str, int] = {}
        if sum(dated) == 1 and not any(dated[: len(names)]):
            for name, (number, column) in levels.items():
                if name not in self.columns:
                    axis = "station" if len(levels) == 2 and column.kind != "date" else None
                    self.columns[name] = replace(column, in_dot=False, axis=axis)  # type: ignore[arg-type]
                    self._levels[name] = number

    def _objects(self, name: str, codes: Codes) -> pd.Series | None:
        """The values that are not codes for missing, if they are at hand."""
        if not isinstance(self.frame, pd.DataFrame):
            return None
        values, declared = self.frame[name], [*codes.get(None, ()), *codes.get(name, ())]
        return values[~values.isin(declared)] if declared else values

    def with_columns(self, names: Sequence[str]) -> Any:
        frame = self.frame[[name for name in names if name not in self._levels]]
        if levels := {name: number for name, number in self._levels.items() if name in names}:
            lazy = hasattr(frame, "map_partitions")
            frame = (frame.map_partitions if lazy else frame.pipe)(_with_levels, levels)
        return frame

    def partitions(self, names: Sequence[str], labels: Collection[str] = ()) -> Partitions:
        frame = self.with_columns(names)
        if not isinstance(frame, pd.DataFrame):
            frame = frame.optimize()
            return Partitions([TaskRef(key) for key in frame.__dask_keys__()], dict(frame.dask))
        size = rows_per_block(len(names))
        pieces = [frame.iloc[start : start + size] for start in range(0, len(frame) or 1, size)]
        nodes = [DataNode(None, piece) for piece in pieces]
        return Partitions(nodes, {}, list(map(len, pieces)), in_memory=True)


def _with_levels(frame: pd.DataFrame, levels: dict[str, int]) -> pd.DataFrame:
    return frame.assign(**{name: frame.index.get_level_values(i) for name, i in levels.items()})


def describe(dtype: Any, values: Any = None) -> Column:
    """The column that a pandas dtype stands for. Object columns are judged by their `values`."""
    if isinstance(dtype, pd.CategoricalDtype):
        # Dask marks categories that it has not seen with a placeholder.
        known = "__UNKNOWN_CATEGORIES__" not in dtype.categories
        levels = tuple(dtype.categories.tolist()) if known else None
        return Column("text", levels=levels, ordered=bool(dtype.ordered))
    if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype):
        return Column("date")
    if dtype.kind in "biufcm" or types.is_numeric_dtype(dtype):
        return Column("number", single=dtype.kind == "f" and dtype.itemsize <= 4)
    if values is not None:
        present = np.asarray(values, dtype=object)[np.asarray(pd.notna(values))]
        inferred = types.infer_dtype(present)
        if inferred in _NUMBERS:
            return Column("number")
        if inferred in {"date", "datetime"} or (len(present) and hasattr(present[0], "calendar")):
            return Column("date")
    return Column("text")


def refuse_duplicates(names: Sequence[str], where: str) -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(
            f"Column names must be unique, but {where} has {listing(repeated)} more than once. "
            "Rename or remove the copies."
        )
