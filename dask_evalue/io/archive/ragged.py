"""CF's discrete sampling geometries, with every variable along the observations."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dask_evalue.errors import listing
from dask_evalue.io.archive.conventions import ancillary, find_axes, lazy_encoding, only
from dask_evalue.io.archive.masking import nullable_dtype
from dask_evalue.settings import rows_per_block


def expand_ragged(dataset: xr.Dataset, where: str) -> xr.Dataset:
    """Give each observation of a ragged array its own station's values, lazily."""
    # A series of profiles has both forms: profiles index stations, and count their observations.
    for name in _marked(dataset, "instance_dimension"):
        variable = dataset.variables[name]
        instance = variable.attrs["instance_dimension"]
        check = partial(_checked_index, dataset.sizes[instance], f"{name!r} in {where}")
        index = chunked(variable).data.map_blocks(check, dtype=np.int64)
        dataset = _expand(dataset.drop_vars([name]), instance, xr.Variable(variable.dims, index))
    if names := _marked(dataset, "sample_dimension"):
        first, *others = (dataset.variables[name] for name in names)
        if not all(first.equals(other) for other in others):
            raise ValueError(
                f"The variables of a ragged array must share their observations, but {where} "
                f"counts them in {listing(names)}. Open it with xarray, and keep one of those."
            )
        sample = first.attrs["sample_dimension"]
        same = {other.attrs["sample_dimension"]: sample for other in others}
        dataset = rename_dims(dataset.drop_vars(names), same)
        ends, size = np.nan_to_num(first.values).astype(np.int64).cumsum(), dataset.sizes[sample]
        if len(ends) and (ends[-1] > size or (first.values < 0).any()):
            raise ValueError(
                f"{names[0]!r} in {where} must count the {size:,} values along {sample!r}, but it "
                f"adds up to {ends[-1]:,}. Copy the file again, or correct the counts."
            )
        rows = da.arange(size, chunks=_chunk_length())
        index = rows.map_blocks(partial(_instance_of, ends), dtype=np.int64)
        dataset = _expand(dataset, first.dims[0], xr.Variable((sample,), index))
    return dataset


def observation_dim(dataset: xr.Dataset) -> Hashable | None:
    """The dimension along which both the station and the time vary, if there is one."""
    axes = find_axes(dataset)
    station, time = only(axes, "station"), only(axes, "time")
    if station and time and dataset[station].ndim == 1:
        return dataset[time].dims[0] if dataset[station].dims == dataset[time].dims else None
    return None


def is_incomplete(dataset: xr.Dataset) -> bool:
    """Whether each station has its own times, padded to one length."""
    axes = find_axes(dataset)
    time = only(axes, "time")
    return bool(time and only(axes, "station") and dataset[time].ndim == 2)


def is_single_station(dataset: xr.Dataset) -> bool:
    station = only(find_axes(dataset), "station")
    return bool(station and not dataset[station].ndim and "station" not in dataset.dims)


def with_station_dim(dataset: xr.Dataset) -> xr.Dataset:
    """One station's file as a list of one, labelled by its id."""
    name, shared = str(only(find_axes(dataset), "station")), ancillary(dataset)
    variables = {}
    for other, variable in dataset.variables.items():
        if other not in shared and (other in dataset.data_vars or not variable.ndim):
            lazy = variable.chunk(-1) if variable.ndim else variable
            variables[other] = _like(
                variable,
                ("station", *variable.dims),
                lazy.set_dims(("station", *variable.dims)).data,
            )
    coords = [*dataset.coords, name]
    return xr.Dataset(dict(dataset.variables) | variables).set_coords(coords)


def stack(dataset: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """An orthogonal or incomplete array along the one dimension `dim`, without its padding."""
    axes = find_axes(dataset)
    station, time = str(only(axes, "station")), str(only(axes, "time"))
    dims = list(dict.fromkeys([*dataset[station].dims, *dataset[time].dims]))
    sizes = {name: dataset.sizes[name] for name in dims}
    present = np.flatnonzero(dataset[time].variable.notnull().set_dims(sizes).values)
    chunks = dict(zip(dims, (max(1, _chunk_length() // sizes[dims[1]]), -1), strict=True))
    variables = {}
    for name in dict.fromkeys([*dataset.variables, station]):
        variable = dataset[name].variable.to_base_variable()
        if name == time or (set(variable.dims) <= set(dims) and name != dims[1]):
            lazy = variable.chunk({d: chunks[d] for d in variable.dims}).set_dims(sizes)
            variables[name] = _like(variable, (dim,), lazy.data.reshape(-1)[present])
    if dims[0] not in variables:  # the dimension stays as a column, to serve as groups
        variables[dims[0]] = xr.Variable(
            dim, variables[station].data, encoding=variables[station].encoding
        )
    stacked = xr.Dataset(variables).set_coords([n for n in variables if n not in dataset.data_vars])
    stacked.encoding["instance_dimension"] = station
    return stacked


def gather(variable: xr.Variable, dim: Hashable, index: xr.Variable) -> xr.Variable:
    """`variable` at the places `index` along `dim`, and missing where that is -1."""
    source, dtype = variable.to_base_variable().transpose(dim, ...), nullable_dtype(variable)
    rest = tuple(range(2, source.ndim + 1))
    values = (source.chunk(-1).data, (1, *rest))
    meta = np.empty((0,) * source.ndim, dtype)
    take = partial(_take, dtype)
    data = da.blockwise(take, (0, *rest), index.data, (0,), *values, concatenate=True, meta=meta)
    return _like(variable, (*index.dims, *source.dims[1:]), data)


def chunked(variable: xr.Variable) -> xr.Variable:
    return variable if variable.chunks else variable.to_base_variable().chunk(_chunk_length())


def rename_dims(dataset: xr.Dataset, names: dict[Any, Any]) -> xr.Dataset:
    """Unlike xarray's, this can merge two dimensions."""
    variables = {name: v.to_base_variable() for name, v in dataset.variables.items()}
    for variable in variables.values():
        variable.dims = tuple(names.get(dim, dim) for dim in variable.dims)
    renamed = xr.Dataset(variables).set_coords(list(dataset.coords))
    renamed.encoding = dataset.encoding
    return renamed


def _marked(dataset: xr.Dataset, key: str) -> list[Hashable]:
    named = {name: v.attrs[key] for name, v in dataset.variables.items() if key in v.attrs}
    for name, dim in named.items():
        if dim not in dataset.dims and {"station", "time"} <= set(find_axes(dataset).values()):
            raise ValueError(
                f"The {key} of {name!r} must be one of {listing(dataset.dims)}, but it is {dim!r}. "
                "Correct the attribute if the dimension was renamed, or else delete it."
            )
    return [name for name, dim in named.items() if dim in dataset.dims]


def _expand(dataset: xr.Dataset, instance: Hashable, index: xr.Variable) -> xr.Dataset:
    own = {name: v for name, v in dataset.variables.items() if instance in v.dims}
    expanded = {name: gather(variable, instance, index) for name, variable in own.items()}
    if instance not in own:  # the dimension stays as a column, to serve as groups
        ids = [name for name, v in own.items() if "cf_role" in v.attrs and v.dims == (instance,)]
        labels = own[ids[0]] if ids else xr.Variable(instance, np.arange(dataset.sizes[instance]))
        expanded[instance] = gather(labels, instance, index)
        expanded[instance].attrs = {}
    variables = {name: expanded.get(name, v) for name, v in dataset.variables.items()}
    result = xr.Dataset(variables | expanded).set_coords([*dataset.coords, instance])
    result.encoding = {"instance_dimension": instance} | dataset.encoding
    return result


def _like(variable: xr.Variable, dims: tuple[Hashable, ...], data: Any) -> xr.Variable:
    encoding = {k: v for k, v in lazy_encoding(variable).items() if k != "preferred_chunks"}
    return xr.Variable(dims, data, variable.attrs, encoding)


def _chunk_length() -> int:
    return rows_per_block(8)


def _instance_of(ends: np.ndarray, rows: np.ndarray) -> np.ndarray:
    index = np.searchsorted(ends, rows, side="right")
    return np.where(index < len(ends), index, -1)  # space reserved for later observations


def _checked_index(count: int, name: str, stored: np.ndarray) -> np.ndarray:
    wrong = (stored < 0) | (stored >= count)
    if wrong.any():
        raise ValueError(
            f"{name} must number the stations from 0 to {count - 1:,}, but it holds "
            f"{stored[wrong][0]:g}. Correct it, or declare that value as its missing_value."
        )
    return np.nan_to_num(stored, nan=-1).astype(np.int64)


def _take(dtype: np.dtype, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    missing = {"O": None, "M": "NaT", "m": "NaT"}.get(dtype.kind, np.nan)
    padding = np.full((1, *values.shape[1:]), missing, dtype)
    return np.concatenate([values.astype(dtype), padding])[index]
