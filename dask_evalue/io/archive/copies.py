"""Remote netCDF files that can be read only from a disk. Each process makes its own copy."""

import shutil
import threading
import uuid
from functools import cache
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from dask_evalue.io.files import File, stamp

_opened: dict[str, xr.Dataset] = {}
_lock = threading.Lock()


def open_copy(file: File, engine: str) -> xr.Dataset:
    """Lazy and not decoded."""
    source = file, engine, stamp([file]) or uuid.uuid4().hex
    raw = _local(*source)
    lazy = {
        name: xr.Variable(
            own.dims,
            indexing.LazilyIndexedArray(_Copied(source, name, own)),
            own.attrs,
            own.encoding,
        )
        for name, own in raw.data_vars.variables.items()
    }
    return raw.copy().assign(lazy)


@cache
def _folder() -> TemporaryDirectory[str]:
    return TemporaryDirectory(prefix="dask-evalue-")


def _local(file: File, engine: str, version: str) -> xr.Dataset:
    with _lock:
        if version not in _opened:
            with file.open() as stream, open(path := f"{_folder().name}/{version}", "wb") as copy:
                shutil.copyfileobj(stream, copy, 2**24)
            _opened[version] = xr.open_dataset(path, engine=engine, decode_cf=False, cache=False)
        return _opened[version]


class _Copied(xr.backends.BackendArray):
    def __init__(self, source: tuple[File, str, str], name: Any, like: xr.Variable) -> None:
        self.source, self.name, self.shape, self.dtype = source, name, like.shape, like.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return _local(*self.source).variables[self.name][key].values
