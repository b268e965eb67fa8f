"""A variable whose parts lie in several archives.

xarray's own merge and concat load lazy variables, or need Dask arrays, which cannot be cut
across their chunks in bounded memory. A mosaic reads only the slices that a block asks for.
"""

import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dask_evalue.io.archive.conventions import lazy_encoding, units_of
from dask_evalue.io.archive.masking import nullable_dtype
from dask_evalue.io.archive.values import as_text, load
from dask_evalue.io.units import same_units

Region = Mapping[Hashable, slice]


@dataclass(frozen=True)
class Part:
    """A variable of one archive, and where its labels lie in the merged coordinates."""

    source: str
    variable: xr.Variable
    positions: Mapping[Hashable, np.ndarray]  # by dimension; absent where all archives agree


@dataclass(frozen=True)
class Layout:
    """Where the slices of several parts go in one block."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    precision: float
    is_place: bool
    places: list[tuple[str, tuple[Any, ...], tuple[Any, ...]]]  # source, index there, index here

    def assemble(self, *slices: np.ndarray) -> np.ndarray:
        """Fill the block. Parts may overlap only where they agree, or one is missing."""
        missing = {"O": None, "M": "NaT", "m": "NaT"}.get(self.dtype.kind, np.nan)
        block = np.full(self.shape, missing, self.dtype)
        for (source, taken, placed), values in zip(self.places, slices, strict=True):
            new, old = np.asarray(values[taken], self.dtype), np.asarray(block[placed], self.dtype)
            known = np.asarray(pd.notna(old))
            if known.any():
                both = known & pd.notna(new)
                if not self.is_place:
                    self._refuse_conflict(old[both], new[both], source)
                new = np.where(known, old, new)
            block[placed] = new
        return block

    def _refuse_conflict(self, old: np.ndarray, new: np.ndarray, source: str) -> None:
        if self.dtype.kind == "O":
            differs = np.array([as_text(a) != as_text(b) for a, b in zip(old, new, strict=True)])
        elif self.dtype.kind == "f" and self.precision:
            differs = ~np.isclose(old, new, rtol=self.precision, atol=0)
        else:
            differs = old != new
        if differs.any():
            raise ValueError(
                f"Archives must agree where they overlap, but {self.name!r} is {new[differs][0]} "
                f"in {source} and {old[differs][0]} in an earlier one. Rename or drop one of "
                "them; or, if they hold different rows, join them with xr.concat."
            )


@dataclass(frozen=True)
class Mosaic:
    """A variable whose values lie in one or more archives, and are missing elsewhere."""

    name: str
    parts: list[Part]
    dims: tuple[Hashable, ...]
    dtype: np.dtype
    precision: float  # relative; parts agree if one is the other rounded to float32
    is_place: bool  # archives may place a station a little apart, and the first one wins

    def cut(self, region: Region) -> tuple[Layout, list[xr.Variable]]:
        """The lazy slices that a region needs, and how to put them together."""
        places, slices = [], []
        for part in self.parts:
            overlaps = [_overlap(part.positions.get(dim), region[dim]) for dim in self.dims]
            found = [overlap for overlap in overlaps if overlap]
            if len(found) < len(self.dims):
                continue
            read, taken, placed = zip(*found, strict=True) if found else ((), (), ())
            slices.append(part.variable.isel(dict(zip(self.dims, read, strict=True))))
            places.append((part.source, _outer(taken), _outer(placed)))
        shape = tuple(region[dim].stop - region[dim].start for dim in self.dims)
        return Layout(self.name, shape, self.dtype, self.precision, self.is_place, places), slices

    def read_chunk(self, block_info: Any = None) -> np.ndarray:
        bounds = zip(self.dims, block_info[None]["array-location"], strict=True)
        layout, slices = self.cut({dim: slice(*ends) for dim, ends in bounds})
        return layout.assemble(*(load(piece, self.dims) for piece in slices))


def make_mosaic(name: str, parts: list[Part], is_place: bool) -> Mosaic:
    dims = {tuple(sorted(map(str, part.variable.dims))): part.source for part in parts}
    stated = {text: part.source for part in parts if (text := units_of(part.variable))}
    units = {} if all(same_units(text, next(iter(stated))) for text in stated) else stated
    checks: dict[str, Mapping[Any, str]] = {"dimensions": dims, "units": units}
    for what, distinct in checks.items():
        if len(distinct) > 1:
            found = " and ".join(f"{value!r} in {source}" for value, source in distinct.items())
            raise ValueError(
                f"A variable must have the same {what} in every archive, but {name!r} has "
                f"{found}. Convert, rename or drop one of them."
            )
    dtypes = [part.variable.dtype for part in parts]
    kinds = {dtype.kind for dtype in dtypes}
    if kinds in ({"f"}, {"M"}, {"m"}):
        dtype = np.result_type(*dtypes)
    else:
        exact = all(nullable_dtype(part.variable).kind == "f" for part in parts)
        dtype = np.dtype(float if exact else object)
    precision = 1.2e-7 if len({dtype.itemsize for dtype in dtypes}) > 1 else 0.0
    return Mosaic(name, parts, parts[0].variable.dims, dtype, precision, is_place)


def lazy_variable(mosaic: Mosaic, sizes: Mapping[Hashable, int]) -> xr.Variable:
    """The mosaic as a Dask-backed variable, for those who ask for the Dataset."""
    first = mosaic.parts[0].variable
    stored = first.chunksizes or first.encoding.get("preferred_chunks", {})
    chunks = da.core.normalize_chunks(
        tuple(int(np.max(stored.get(dim, first.sizes[dim]))) or 1 for dim in mosaic.dims),
        tuple(sizes[dim] for dim in mosaic.dims),
    )
    meta = np.empty((0,) * len(chunks), mosaic.dtype)
    name = f"mosaic-{uuid.uuid4().hex}"  # a token would pickle every part
    array = da.map_blocks(mosaic.read_chunk, chunks=chunks, dtype=meta.dtype, meta=meta, name=name)
    return xr.Variable(mosaic.dims, array, first.attrs, lazy_encoding(first))


def _overlap(positions: np.ndarray | None, wanted: slice) -> tuple[slice, Any, Any] | None:
    """Along one dimension: the slice of a part to read, what to take of it, and where it goes."""
    if positions is None:
        whole = slice(0, wanted.stop - wanted.start)
        return wanted, whole, whole
    inside = np.flatnonzero((positions >= wanted.start) & (positions < wanted.stop))
    if not len(inside):
        return None
    read = slice(int(inside[0]), int(inside[-1]) + 1)
    return read, _compact(inside - read.start), _compact(positions[inside] - wanted.start)


def _compact(index: np.ndarray) -> Any:
    return slice(int(index[0]), int(index[-1]) + 1) if (np.diff(index) == 1).all() else index


def _outer(index: Sequence[Any]) -> tuple[Any, ...]:
    """An index that NumPy applies to each axis on its own."""
    if sum(not isinstance(along, slice) for along in index) <= 1:
        return (*index, ...)
    return np.ix_(*(np.r_[along] for along in index))
