"""Open zarr stores and netCDF files as lazy Datasets, decoded as CF says."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_evalue.errors import listing, require, warn
from dask_evalue.io.archive.conventions import is_loaded
from dask_evalue.io.archive.copies import open_copy
from dask_evalue.io.archive.decoding import decode_file, decode_rest
from dask_evalue.io.archive.outlines import with_outlines
from dask_evalue.io.archive.ragged import expand_ragged
from dask_evalue.io.files import WEB, File
from dask_evalue.storage import nodes
from dask_evalue.storage.remote import Remote, RemoteZip
from dask_evalue.storage.zarr_store import RemoteStore
from dask_evalue.warning_filters import filters_kept

with filters_kept():
    import zarr
    from zarr.core.sync import collect_aiterator

Shapes = dict[str, tuple[int, ...]]


def open_archive(source: Any, where: str) -> xr.Dataset:
    """From a file, a zarr group or store, or a Dataset."""
    dataset = with_outlines(_open(source, where))
    ids = [name for name, array in dataset.data_vars.items() if "cf_role" in array.attrs]
    return expand_ragged(dataset.set_coords(ids), where)


def _open(source: Any, where: str) -> xr.Dataset:
    if isinstance(source, xr.Dataset):
        return _adopt(source, where)
    if isinstance(source, zarr.Group):
        return _open_zarr(source.store, source.path, str(source.store_path))
    if not isinstance(source, File):
        return _open_zarr(source, "", str(source))
    if source.format == "netCDF":
        return _open_netcdf(source)
    if source.local:
        store: Any = source.path if source.size is None else zarr.storage.ZipStore(source.path)
    elif source.size is None:
        store = RemoteStore(source.fs, source.path, source.url)
    else:
        store = RemoteStore(Remote(RemoteZip(source.fs, source.path)), "", source.url)
    return _open_zarr(store, "", source.url)


def _open_netcdf(file: File) -> xr.Dataset:
    signature = file.magic[:4] if file.magic.startswith(b"CDF") else b"\x89HDF"
    if signature == b"\x89HDF":
        require("h5netcdf", "netcdf")
        require("h5py", "netcdf")
    engine = {b"\x89HDF": "h5netcdf", b"CDF\x05": "netcdf4"}.get(signature, "scipy")
    if engine not in xr.backends.list_engines():
        raise ImportError(f"{file.url} is in netCDF's CDF-5 format: run pip install netCDF4")
    try:
        if file.local or (engine == "h5netcdf" and file.magic.startswith(signature)):
            target: Any = file.path if file.local else file.open()
            raw = xr.open_dataset(target, engine=engine, decode_cf=False, cache=False)
        else:
            raw = open_copy(file, engine)
    except (ConnectionError, PermissionError):
        raise
    except (OSError, ValueError, IndexError) as error:
        raise ValueError(
            f"{file.url} is a damaged or unfinished netCDF file. Copy or write it again. {error}"
        ) from error
    return decode_file(raw, file.url, is_netcdf=True)


def _open_zarr(store: Any, path: str, where: str) -> xr.Dataset:
    if isinstance(zarr.open(store, path=path, mode="r"), zarr.Array):
        raise ValueError(
            f"A formula needs a group of named variables, but {where} is a single zarr array. "
            "Give the folder above it, or use select_arrays(X, y)."
        )
    if isinstance(store, zarr.storage.LocalStore):
        nodes.needs(store.root / path)
    listed, actual, listable = _shapes(store, path)
    if listed and (stale := _differences(listed, actual)):
        outcome = "All the data are read here" if listable else "The newer data cannot be read"
        warn(
            f"The consolidated metadata of {where} are out of date for {listing(stale)}. "
            f"{outcome}. Bring them up to date with zarr.consolidate_metadata(path)."
        )
    try:
        backend = xr.backends.ZarrStore.open_group(
            store, mode="r", group=path or None, consolidated=bool(listed) and not listable
        )
        arrays = dict(backend.arrays())
        # Other writers give _FillValue as a number, where xarray takes only its own encoding.
        fills = {
            name: array.metadata.attributes.pop("_FillValue")
            for name, array in arrays.items()
            if isinstance(array.attrs.get("_FillValue"), int | float)
            or array.attrs.get("_FillValue") == "NaN"
        }
        raw = xr.open_dataset(backend, engine="store", decode_cf=False, cache=False)
    except KeyError as error:
        raise ValueError(
            f"Arrays must name their dimensions, but those of {where} do not. "
            "Write the store with xarray, or use select_arrays(X, y)."
        ) from error
    if not arrays and isinstance(store, RemoteStore):
        raise ValueError(
            f"A store must be listed or consolidated to show its arrays, but {where} shows none. "
            "Allow listing, or run zarr.consolidate_metadata on it."
        )
    for name, fill in fills.items():
        if raw[name].dtype.kind in "iuf":
            raw.variables[name].attrs["_FillValue"] = raw[name].dtype.type(fill)
    # A store lists its arrays in no fixed order, and "." must expand alike every time.
    dataset = decode_file(raw[sorted(raw.variables, key=str)], where, is_netcdf=False)
    if not _on_web(store):
        _watch_chunks(dataset, arrays.get)
    return dataset


def _adopt(dataset: xr.Dataset, where: str) -> xr.Dataset:
    """A Dataset that the user opened or made gets the same care as a file."""
    source = dataset.encoding.get("source")
    is_zarr = any("compressors" in variable.encoding for variable in dataset.variables.values())
    if any(v.attrs.keys() & {"scale_factor", "add_offset"} for v in dataset.variables.values()):
        dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    decoded = decode_rest(dataset, where, is_netcdf=not is_zarr).copy()
    if (
        isinstance(source, str)
        and os.path.exists(source)
        and not all(map(is_loaded, dataset.variables.values()))
    ):
        nodes.needs(source)
    if any(os.path.isfile(f"{source}/{mark}") for mark in (".zmetadata", ".zgroup", "zarr.json")):
        _warn_if_opened_stale(dataset, str(source))
        group = zarr.open_group(source, mode="r", use_consolidated=False)
        _watch_chunks(decoded, group.get)
    return decoded


def _watch_chunks(dataset: xr.Dataset, find: Callable[[str], Any]) -> None:
    """Listing chunks takes time, so it is left until a variable is used."""
    for name, array in dataset.data_vars.items():
        if "compressors" in array.encoding:
            codes = [array.encoding.get(key) for key in ("_FillValue", "missing_value")]
            array.encoding["unwritten_chunks"] = partial(
                _unwritten, find, str(name), array.shape, codes
            )


def _unwritten(
    find: Callable[[str], Any], name: str, shape: tuple[int, ...], codes: list[Any]
) -> tuple[int, int, float] | None:
    """How many chunks of how many are absent, if they read as an ordinary number, and which."""
    array = find(name)
    if array is None or array.shape != shape or array.dtype.kind not in "iuf":
        return None
    fill = array.fill_value or 0
    if (
        np.isnan(fill)
        or any(np.any(code == fill) for code in codes)
        or not array.store.supports_listing
    ):
        return None
    total = math.prod(-(-n // c) for n, c in zip(shape, array.shards or array.chunks, strict=True))
    keys = collect_aiterator(array.store.list_prefix(f"{array.path}/"))
    absent = total - sum(
        key.rpartition("/")[2][:1].isdigit() or key.rpartition("/")[2].startswith("c")
        for key in keys
    )
    return (absent, total, float(fill)) if absent > 0 and total > 1 and keys else None


def _shapes(store: Any, path: str) -> tuple[Shapes, Shapes, bool]:
    """Shapes by the consolidated metadata and by each array's own; and if listing works."""
    group = zarr.open_group(store, path=path, mode="r")
    if group.metadata.consolidated_metadata is None:
        return {}, {}, True
    listed = {name: array.shape for name, array in group.arrays()}
    plain = zarr.open_group(store, path=path, mode="r", use_consolidated=False)
    listable = plain.store.supports_listing and not _on_web(store)
    arrays: Any = list(plain.arrays()) if listable else []
    listable, arrays = bool(arrays), arrays or [(name, plain.get(name)) for name in listed]
    actual = {name: array.shape for name, array in arrays if isinstance(array, zarr.Array)}
    return listed, actual, listable and bool(actual)


def _on_web(store: Any) -> bool:
    return isinstance(store, RemoteStore) and store.path.startswith(WEB)


def _differences(listed: Shapes, actual: Shapes) -> list[str]:
    return sorted(name for name, shape in actual.items() if listed.get(name) != shape)


def _warn_if_opened_stale(dataset: xr.Dataset, source: str) -> None:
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
