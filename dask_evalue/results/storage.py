"""Saving and loading: a zarr group of arrays and JSON. docs/format.md describes it."""

import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.results import format1, format2
from dask_evalue.results.record import Record
from dask_evalue.storage import objects
from dask_evalue.storage.access import is_url
from dask_evalue.storage.atomic import atomic_directory, set_aside
from dask_evalue.storage.remote import open_file_system
from dask_evalue.storage.zarr_store import RemoteStore
from dask_evalue.warning_filters import filters_kept

with filters_kept():
    import zarr

FORMAT = 2
_FORMATS = {1: format1, 2: format2}


def save(result: Record, path: str | os.PathLike[str], overwrite: bool) -> None:
    arrays: dict[str, Array] = {}
    version = FORMAT if result._tested else 1  # a result read from format 1 has no more to store
    document = _FORMATS[version].encode(result, arrays)
    checksums = {name: _checksum(array) for name, array in arrays.items()}
    header: Any = {"format": version, "result": document, "arrays": checksums}
    header["checksum"] = _text_checksum(document)
    with atomic_directory(path, overwrite) as folder:
        group = zarr.open_group(folder, mode="w", zarr_format=3)
        for name, array in arrays.items():
            chunks = tuple(max(1, min(length, 2**16)) for length in array.shape)
            stored = group.create_array(name, shape=array.shape, dtype=array.dtype, chunks=chunks)
            stored[...] = array
        group.attrs["dask_evalue"] = header


def store_at(path: str | os.PathLike[str]) -> Any:
    """What zarr takes for a saved result or map."""
    if is_url(path):
        fs, key = open_file_system(path)
        if objects.read(fs, f"{key.rstrip('/')}/zarr.json") is not None:
            return RemoteStore(fs, key, os.fspath(path))
    else:
        target = Path(path).expanduser().resolve()
        for place in filter(Path.exists, (target, set_aside(target))):
            return str(place)
    raise FileNotFoundError(f"There is no saved result at {path}.")


def load(path: str | os.PathLike[str], depth: Callable[..., Any] | None) -> Record:
    store = store_at(path)
    try:
        group = zarr.open_group(store, mode="r")
        header: Any = group.attrs["dask_evalue"]
        version = header["format"]
    except (ConnectionError, PermissionError):
        raise
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(
            f"{path} is not a saved result, or its zarr.json is damaged. Only what Result.save "
            "wrote can be loaded; open the output of select_each with xarray.open_zarr."
        ) from None
    if not isinstance(version, int) or version not in _FORMATS:
        raise ValueError(
            f"{path} is in format {version!r}, newer than the format {FORMAT} that this version "
            "reads. Upgrade dask-evalue."
        )
    if header.get("checksum") != _text_checksum(header.get("result")):
        raise _damaged(path, "its description")
    arrays = {name: _read(group, name, check, path) for name, check in header["arrays"].items()}
    return _FORMATS[version].decode(header["result"], arrays, depth)


def _read(group: Any, name: str, checksum: str, path: Any) -> Array:
    """zarr fills in a missing chunk without a word, so each array has a checksum."""
    try:
        array = np.asarray(group[name][...])
    except (ConnectionError, PermissionError):
        raise
    except Exception as error:  # each codec has its own way to fail
        raise _damaged(path, f"the array {name!r}") from error
    if _checksum(array) != checksum:
        raise _damaged(path, f"the array {name!r}")
    return array


def _damaged(path: Any, part: str) -> ValueError:
    return ValueError(f"{path} is damaged or truncated: {part} is not as saved. Copy it again.")


def _checksum(array: Array) -> str:
    return hashlib.sha256(array.astype(array.dtype.newbyteorder("<")).tobytes()).hexdigest()


def _text_checksum(document: Any) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()
