"""Open whatever a user passes as `data`. Each reader is imported only when it is needed."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask
import pandas as pd

from dask_evalue import settings
from dask_evalue.io import files
from dask_evalue.io.csv.options import CSV
from dask_evalue.io.files import File
from dask_evalue.io.frames import FrameTable
from dask_evalue.io.stored import is_instance
from dask_evalue.io.table import Table
from dask_evalue.io.variables import Codes

_WAYS_OUT = {
    "ndarray": "For arrays, use select_arrays(X, y).",
    "Array": "For arrays, use select_arrays(X, y).",
    "DataTree": "Choose a group with tree[name].to_dataset().",
    "dict": "Pass pd.DataFrame(data).",
    "DataFrame": "Convert other libraries' frames with to_pandas().",
}


def open_table(
    data: Any, na_values: Mapping[str | None, Sequence[Any]], match: str | None = None
) -> Table:
    """The table behind a frame, a Dataset, a zarr store, paths of files, or a list of these.

    `na_values` holds codes for missing values by column, and under None for every column.
    `match` says how a grid reaches the stations, if there are both.
    """
    if _is_frame(data) and data.ndim == 2:
        return FrameTable(data, na_values)
    items = data if isinstance(data, list | tuple) else [data]
    if not items:
        raise ValueError("data is an empty list. Give at least one path or Dataset.")
    tables: dict[str, Table] = {}  # by what messages call them
    archives: dict[str, Any] = {}
    found: list[File] = []
    large = set()
    for number, item in enumerate(items, 1):
        where = f"item {number} of the list" if len(items) > 1 else f"the {type(item).__name__}"
        if isinstance(item, CSV):
            own = _text_files(item)
            tables[own[0].url] = _open_files(own, item, na_values)
            large |= {own[0].url} if _is_large(own) else set()
        elif _is_frame(item):
            from dask_evalue.io.dated import dated_table

            tables[where] = dated_table(item, where, na_values)
            large |= {where} if dask.is_dask_collection(item) else set()
        else:
            for source in _resolve(item, where):
                archives[source.url if isinstance(source, File) else where] = source
                found += [source] if isinstance(source, File) else []
    if len(archives) == 1 and not tables and found and found[0].magic.split()[:1] == [b"SEAS"]:
        found = [replace(found[0], format="CSV")]  # alone, it is a table with a header
    if stored := [file for file in found if file.format in ("CSV", "Parquet")]:
        tables[stored[0].url] = _open_files(stored, None, na_values)
        large |= {stored[0].url} if _is_large(stored) else set()
        for file in stored:
            archives.pop(file.url, None)
    if len(tables) == 1 and not archives and not _is_frame(items[0]):
        return next(iter(tables.values()))

    from dask_evalue.io.joining import join

    are_files = all(isinstance(item, str | os.PathLike) for item in items)
    return join(
        tables, large, archives, na_values, match, files.stamp(found) if are_files else None
    )


def _is_frame(item: Any) -> bool:
    return isinstance(item, pd.DataFrame | pd.Series) or any(
        is_instance(item, "dask.dataframe", name) for name in ("DataFrame", "Series")
    )


def _is_large(found: Sequence[File]) -> bool:
    return sum(file.size or math.inf for file in found) > settings.size("block-size")


def _text_files(options: CSV) -> list[File]:
    paths = options.path if isinstance(options.path, list | tuple) else [options.path]
    if not paths:
        raise ValueError("data is an empty list. Give at least one path or Dataset.")
    found = [source for path in paths for source in _resolve(path, "the path")]
    for source in found:
        kind = source.format if isinstance(source, File) else "zarr"
        if kind in ("Parquet", "zarr", "netCDF"):
            raise ValueError(
                f"CSV settings apply only to text, but {options.path!r} is "
                f"{kind if kind == 'Parquet' else 'an archive'}. Omit them."
            )
    return [replace(file, format="CSV") for file in found]


def _open_files(found: Sequence[File], options: CSV | None, na_values: Codes) -> Table:
    examples = {file.format: file.url for file in reversed(found)}
    if len(examples) > 1:
        kinds = " and ".join(f"{url} is {kind}" for kind, url in sorted(examples.items()))
        raise ValueError(
            f"Files that are read together must be of one kind, but {kinds}. "
            "Choose among them with a pattern such as 'folder/*.parquet'."
        )
    if "Parquet" in examples:
        from dask_evalue.io.parquet import ParquetTable

        return ParquetTable(found, files.stamp(found))
    from dask_evalue.io.csv.table import CSVTable

    return CSVTable(found, options or CSV(found[0].url), na_values, files.stamp(found))


def _resolve(item: Any, where: str) -> list[Any]:
    if isinstance(item, str | os.PathLike) or is_instance(item, "fsspec.mapping", "FSMap"):
        return files.find(item)
    if is_instance(item, "xarray", "DataArray"):
        if item.name is None:
            raise ValueError(f"A formula needs names, but {where} has none. Use .rename('name').")
        return [item.to_dataset()]
    archives = [("xarray", "Dataset"), ("zarr", "Group"), ("zarr.abc.store", "Store")]
    if any(is_instance(item, module, name) for module, name in archives):
        return [item]
    name = type(item).__name__
    raise TypeError(
        "data must be a pandas or Dask DataFrame, an xarray Dataset, a zarr group, or the path "
        f"of CSV, Parquet, zarr or netCDF data, not {name}. {_WAYS_OUT.get(name, '')}".strip()
    )
