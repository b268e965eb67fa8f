"""Several archives as one: line up their coordinates, and read each variable as a mosaic.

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

from dask_evalue.errors import listing, warn
from dask_evalue.io.archive.values import as_text, load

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
                self._refuse_conflict(old[both], new[both], source)
                new = np.where(known, old, new)
            block[placed] = new
        return block

    def _refuse_conflict(self, old: np.ndarray, new: np.ndarray, source: str) -> None:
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
        return Layout(self.name, shape, self.dtype, places), slices

    def read_chunk(self, block_info: Any = None) -> np.ndarray:
        bounds = zip(self.dims, block_info[None]["array-location"], strict=True)
        layout, slices = self.cut({dim: slice(*ends) for dim, ends in bounds})
        return layout.assemble(*(load(piece, self.dims) for piece in slices))


def merge(
    datasets: Sequence[xr.Dataset], sources: Sequence[str]
) -> tuple[xr.Dataset, dict[str, Mosaic]]:
    """The outer join of `datasets`, and the mosaics behind those variables that need one."""
    sizes: dict[Hashable, int] = {}
    coords: dict[Hashable, xr.Variable] = {}
    positions: list[dict[Hashable, np.ndarray]] = [{} for _ in datasets]
    for dim in dict.fromkeys(dim for dataset in datasets for dim in dataset.dims):
        holders = {i: dataset for i, dataset in enumerate(datasets) if dim in dataset.dims}
        indexes = {i: _labels(ds.indexes[dim]) for i, ds in holders.items() if dim in ds.indexes}
        first = next(iter(indexes.values()), None)
        if first is None or all(first.equals(index) for index in indexes.values()):
            sizes[dim] = _common_size(dim, {sources[i]: ds.sizes[dim] for i, ds in holders.items()})
            union = first
        else:
            union = _union(dim, {sources[i]: indexes.get(i) for i in holders})
            sizes[dim] = len(union)
            for i, index in indexes.items():
                positions[i][dim] = union.get_indexer(index)
        if union is not None:
            stored = datasets[next(iter(indexes))].variables[dim]
            coords[dim] = xr.Variable((dim,), union, stored.attrs, stored.encoding)

    parts: dict[Hashable, list[Part]] = {}
    for dataset, source, placed in zip(datasets, sources, positions, strict=True):
        for name, variable in dataset.variables.items():
            if name not in coords:
                own = {dim: placed[dim] for dim in variable.dims if dim in placed}
                parts.setdefault(name, []).append(Part(source, variable, own))
    variables, mosaics = {}, {}
    for name, found in parts.items():
        if len(found) == 1 and not found[0].positions:
            variables[name] = found[0].variable
        else:
            mosaics[str(name)] = _mosaic(str(name), found)
            variables[name] = _lazy_variable(mosaics[str(name)], sizes)
    _warn_if_disjoint(list(mosaics.values()), sizes)
    auxiliary = {name for dataset in datasets for name in dataset.coords if name in variables}
    return xr.Dataset(variables, coords).set_coords(auxiliary), mosaics


def _labels(index: pd.Index) -> pd.Index:
    return index.map(as_text) if index.inferred_type == "bytes" else index


def _common_size(dim: Hashable, sizes: Mapping[str, int]) -> int:
    distinct = {size: source for source, size in sizes.items()}
    if len(distinct) > 1:
        found = " and ".join(f"{size:,} in {source}" for size, source in distinct.items())
        raise ValueError(
            f"Archives are lined up by their coordinates, but {dim!r} lacks one, and its length "
            f"is {found}. Give it a coordinate, or join them with xr.concat(datasets, {dim!r})."
        )
    return next(iter(distinct))


def _union(dim: Hashable, indexes: Mapping[str, Any]) -> pd.Index:
    rule = f"Archives are lined up by their coordinates, but {dim!r}"
    kinds = {}
    for source, index in indexes.items():
        if index is None:
            raise ValueError(f"{rule} has none in {source}. Add it with assign_coords.")
        if not index.is_unique:
            repeated = listing(index[index.duplicated()].astype(str), 3)
            raise ValueError(f"{rule} repeats {repeated} in {source}. Use drop_duplicates.")
        if len(index):
            plain = {"M": "dates", "O": "text"}.get(index.dtype.kind, "numbers")
            on_calendar = isinstance(index, xr.CFTimeIndex)
            kinds[f"{index.calendar} dates" if on_calendar else plain] = source
    if len(kinds) > 1:
        found = " and ".join(f"{kind} in {source}" for kind, source in kinds.items())
        raise ValueError(f"{rule} holds {found}. Convert one to match the other.")
    first, *others = indexes.values()
    union = first.append(others).unique().sort_values()
    if len({index.dtype for index in indexes.values()}) > 1 and union.dtype.kind == "f":
        twins = np.flatnonzero(np.isclose(union[1:], union[:-1], rtol=2e-7, atol=0))
        if len(twins):
            raise ValueError(
                f"{rule} differs by rounding: {union[twins[0]]} and {union[twins[0] + 1]}. "
                "Give them the same values with assign_coords."
            )
    return union


def _mosaic(name: str, parts: list[Part]) -> Mosaic:
    dims = {tuple(sorted(map(str, part.variable.dims))): part.source for part in parts}
    units = {str(p.variable.attrs["units"]): p.source for p in parts if "units" in p.variable.attrs}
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
    else:  # a type that can hold a missing value
        dtype = np.dtype(float if kinds <= set("biuf") else object)
    return Mosaic(name, parts, parts[0].variable.dims, dtype)


def _lazy_variable(mosaic: Mosaic, sizes: Mapping[Hashable, int]) -> xr.Variable:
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
    return xr.Variable(mosaic.dims, array, first.attrs, first.encoding)


def _warn_if_disjoint(mosaics: Sequence[Mosaic], sizes: Mapping[Hashable, int]) -> None:
    for dim, size in sizes.items():
        spread = [mosaic for mosaic in mosaics if dim in mosaic.parts[0].positions]
        shared = np.arange(size)
        for mosaic in spread:
            covered = np.concatenate([part.positions[dim] for part in mosaic.parts])
            shared = np.intersect1d(shared, covered)
        if spread and not len(shared):
            warn(
                f"No value of {dim!r} has all of {listing(mosaic.name for mosaic in spread)}. "
                "Check that the archives label it alike, to the hour if it is a time."
            )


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
