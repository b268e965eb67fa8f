"""Open zarr stores and netCDF files as lazy Datasets, decoded as CF says."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dask_evalue.errors import listing, require, warn
from dask_evalue.io.archive.merge import Mosaic, merge
from dask_evalue.io.files import WEB, File
from dask_evalue.warning_filters import filters_kept

with filters_kept():
    import zarr

Shapes = dict[str, tuple[int, ...]]


def open_archives(sources: Sequence[Any]) -> tuple[xr.Dataset, dict[str, Mosaic]]:
    """One Dataset from files, zarr groups and Datasets, and the variables that span several."""
    datasets = [_open(source) for source in sources]
    if len(datasets) == 1:
        return datasets[0], {}
    names = [
        source.url if isinstance(source, File) else f"item {number} of the list"
        for number, source in enumerate(sources, 1)
    ]
    return merge(datasets, names)


def masks_zeros(variable: xr.Variable) -> bool:
    """Whether zarr 2's default fill value has been taken for a code for missing."""
    encoding = variable.encoding
    is_zarr_2 = "compressors" in encoding and "serializer" not in encoding
    return is_zarr_2 and bool(encoding.get("_FillValue") == 0)


def _open(source: Any) -> xr.Dataset:
    if isinstance(source, xr.Dataset):
        _warn_if_opened_stale(source)
        return source
    if isinstance(source, zarr.Group):
        return _open_zarr(source.store, source.path, str(source.store_path))
    if not isinstance(source, File):
        return _open_zarr(source, "", str(source))
    if source.format == "netCDF":
        return _open_netcdf(source)
    if source.size is None:
        return _open_zarr(source.url, "", source.url)
    zipped = zarr.storage.ZipStore(source.path) if source.local else f"zip://::{source.url}"
    return _open_zarr(zipped, "", source.url)


def _open_netcdf(file: File) -> xr.Dataset:
    signature = file.magic[:4]
    if signature == b"\x89HDF":
        require("h5netcdf", "netcdf")
        require("h5py", "netcdf")
    engine = {b"\x89HDF": "h5netcdf", b"CDF\x05": "netcdf4"}.get(signature, "scipy")
    if engine not in xr.backends.list_engines():
        raise ImportError(f"{file.url} is in netCDF's CDF-5 format: run pip install netCDF4")
    try:
        target: Any = file.path if file.local else file.open()
        raw = xr.open_dataset(target, engine=engine, decode_cf=False, cache=False)
    except (OSError, ValueError, IndexError) as error:
        raise ValueError(
            f"{file.url} is a damaged or unfinished netCDF file. Copy or write it again. {error}"
        ) from error
    return _decode(raw, file.url)


def _open_zarr(store: Any, path: str, where: str) -> xr.Dataset:
    if isinstance(zarr.open(store, path=path, mode="r"), zarr.Array):
        raise ValueError(
            f"A formula needs a group of named variables, but {where} is a single zarr array. "
            "Give the folder above it, or use select_arrays(X, y)."
        )
    listed, actual, listable = _shapes(store, path)
    if listed and (stale := _differences(listed, actual)):
        outcome = "All the data are read here" if listable else "The newer data cannot be read"
        warn(
            f"The consolidated metadata of {where} are out of date for {listing(stale)}. "
            f"{outcome}. Bring them up to date with zarr.consolidate_metadata(path)."
        )
    try:
        raw = xr.open_dataset(
            store,
            engine="zarr",
            group=path or None,
            consolidated=bool(listed) and not listable,
            decode_cf=False,
            cache=False,
        )
    except KeyError as error:
        raise ValueError(
            f"Arrays must name their dimensions, but those of {where} do not. "
            "Write the store with xarray, or use select_arrays(X, y)."
        ) from error
    # A store lists its arrays in no fixed order, and "." must expand alike every time.
    return _decode(raw[sorted(raw.variables, key=str)], where)


def _shapes(store: Any, path: str) -> tuple[Shapes, Shapes, bool]:
    """Shapes by the consolidated metadata and by each array's own; and if listing works."""
    group = zarr.open_group(store, path=path, mode="r")
    if group.metadata.consolidated_metadata is None:
        return {}, {}, True
    listed = {name: array.shape for name, array in group.arrays()}
    plain = zarr.open_group(store, path=path, mode="r", use_consolidated=False)
    on_web = isinstance(store, str) and store.startswith(WEB)
    listable = plain.store.supports_listing and not on_web
    arrays = plain.arrays() if listable else [(name, plain.get(name)) for name in listed]
    actual = {name: array.shape for name, array in arrays if isinstance(array, zarr.Array)}
    return listed, actual, listable and bool(actual)


def _differences(listed: Shapes, actual: Shapes) -> list[str]:
    return sorted(name for name, shape in actual.items() if listed.get(name) != shape)


def _warn_if_opened_stale(dataset: xr.Dataset) -> None:
    source = dataset.encoding.get("source")
    marks = (".zmetadata", "zarr.json")
    if not isinstance(source, str) or not any(os.path.isfile(f"{source}/{m}") for m in marks):
        return
    listed, actual, _ = _shapes(source, "")
    hidden = [
        name
        for name in _differences(listed, actual)
        if name in dataset.variables and dataset.variables[name].shape == listed.get(name)
    ]
    if hidden:
        warn(
            f"The consolidated metadata of {source} are out of date, and hide part of "
            f"{listing(hidden)}. Pass the path itself, or open it with consolidated=False."
        )


def _decode(raw: xr.Dataset, where: str) -> xr.Dataset:
    if not raw.variables:
        raise ValueError(
            f"There are no variables at the top of {where}. If they are in a group, "
            "pass xr.open_dataset(path, group=name)."
        )
    for name, variable in raw.variables.items():
        # xarray unpacks to the type of these attributes, which is often float32.
        for key in variable.attrs.keys() & {"scale_factor", "add_offset"}:
            variable.attrs[key] = np.float64(np.ravel(variable.attrs[key])[0])
        if " since " in str(variable.attrs.get("units")) and not _is_decodable(variable):
            units = variable.attrs.pop("units")
            warn(f"{name!r} in {where} is read as plain numbers, since {units!r} gives no dates.")
    return xr.decode_cf(raw, decode_timedelta=False)


def _is_decodable(times: xr.Variable) -> bool:
    try:
        xr.decode_cf(xr.Dataset({"times": times}), decode_timedelta=False)
    except (ValueError, OverflowError):
        return False
    return True
