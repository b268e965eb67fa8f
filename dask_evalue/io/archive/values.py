"""What the tasks of an archive do: load slices, and broadcast them into rows."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_evalue.io.table import POSITION


@dataclass(frozen=True)
class Field:
    """How one variable's slice lies in a block."""

    name: str
    dims: tuple[Hashable, ...]
    kind: str


@dataclass(frozen=True)
class Block:
    """A box cut from an archive. `region` and `sizes` list the dimensions in the rows' order."""

    fields: Sequence[Field]
    region: Mapping[Hashable, slice]
    sizes: Mapping[Hashable, int]  # of the whole archive

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(span.stop - span.start for span in self.region.values())

    def rows(self, *slices: np.ndarray) -> dict[str, Any]:
        """A 1-d column for each variable, and the rows' positions in the whole archive."""
        columns: dict[str, Any] = {POSITION: self._positions()}
        for field, values in zip(self.fields, slices, strict=True):
            if _is_coded(field, values):
                codes, labels = _factorize(values)
                categories = pd.Index(labels, dtype=object, tupleize_cols=False)
                codes = self._spread(field, codes).ravel()
                columns[field.name] = pd.Categorical.from_codes(codes, categories, validate=False)
            else:
                columns[field.name] = self._spread(field, _native(values)).ravel()
        return columns

    def cells(self, n_by: int, *slices: np.ndarray) -> dict[str, np.ndarray]:
        """Each variable as (cells over the first `n_by` dimensions, rows over the others)."""
        shape = self.shape
        by = set(list(self.region)[:n_by])
        n_cells, n_rows = math.prod(shape[:n_by]), math.prod(shape[n_by:])
        tile = {}
        for field, values in zip(self.fields, slices, strict=True):
            if _is_coded(field, values):
                codes, labels = _factorize(values)
                values = np.append(labels, np.array([None]))[codes, ...]
            else:
                values = _native(values)
            # A side on which the variable is constant stays of length 1, and is never copied.
            cells = shape[:n_by] if by & set(field.dims) else (1,) * n_by
            rows = shape[n_by:] if set(field.dims) - by else (1,) * (len(shape) - n_by)
            compact = np.ascontiguousarray(self._spread(field, values, cells + rows))
            compact = compact.reshape(math.prod(cells), math.prod(rows))
            tile[field.name] = np.broadcast_to(compact, (n_cells, n_rows))
        return tile

    def _spread(
        self, field: Field, values: np.ndarray, shape: tuple[int, ...] | None = None
    ) -> np.ndarray:
        order = [field.dims.index(dim) for dim in self.region if dim in field.dims]
        absent = [axis for axis, dim in enumerate(self.region) if dim not in field.dims]
        aligned = np.expand_dims(values.transpose(order), absent)
        return np.broadcast_to(aligned, self.shape if shape is None else shape)

    def _positions(self) -> np.ndarray:
        flat = np.zeros(1, np.int64)
        for dim, span in self.region.items():
            flat = np.add.outer(flat * self.sizes[dim], np.arange(span.start, span.stop)).ravel()
        return flat


def load(variable: xr.Variable, dims: Sequence[Hashable]) -> np.ndarray:
    # Indexing first keeps xarray from caching the values in the task, which outlives its run.
    values = np.asarray(variable[...].values)
    return values.transpose([variable.dims.index(dim) for dim in dims])


def local_clock(offset: np.timedelta64, stamps: np.ndarray, bounds: Any = None) -> np.ndarray:
    """The time whose month or hour describes each value: inside its interval, and local."""
    if bounds is not None:
        known = pd.notna(bounds).all(axis=-1) & pd.notna(stamps)
        own, lower, upper = stamps[known], bounds[known].min(axis=-1), bounds[known].max(axis=-1)
        stamps = stamps.copy()
        stamps[known] = np.where((lower <= own) & (own < upper), own, lower + (upper - lower) / 2)
    return stamps + (offset.item() if stamps.dtype.kind == "O" else offset) if offset else stamps


def as_text(label: Any) -> Any:
    """Decode bytes and trim their padding. Bytes that are not UTF-8 stay visible as escapes."""
    return label.decode("utf-8", "backslashreplace").strip() if isinstance(label, bytes) else label


def _is_coded(field: Field, values: np.ndarray) -> bool:
    return field.kind == "text" or (field.kind == "date" and values.dtype.kind == "O")


def _factorize(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes in the shape of `values`, and their labels. An empty string is missing."""
    codes, stored = pd.factorize(values.ravel().astype(object))
    cleaned = (None if label == "" else label for label in map(as_text, stored))
    recoded, labels = pd.factorize(np.fromiter(cleaned, object, len(stored)))
    return np.append(recoded, -1).astype(np.int32)[codes].reshape(values.shape), labels


def _native(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "O":
        return np.where(pd.isna(values), np.nan, values).astype(float)
    return values.astype(values.dtype.newbyteorder("="), copy=False)
