"""Open whatever a user passes as `data`. Each reader is imported only when it is needed."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from dask_evalue.io import files
from dask_evalue.io.csv.options import CSV
from dask_evalue.io.files import File
from dask_evalue.io.frames import FrameTable
from dask_evalue.io.stored import is_instance
from dask_evalue.io.table import Table

_WAYS_OUT = {
    "ndarray": "For arrays, use select_arrays(X, y).",
    "Array": "For arrays, use select_arrays(X, y).",
    "DataArray": "Put it in a Dataset with the other variables.",
    "DataTree": "Choose a group with tree[name].to_dataset().",
    "dict": "Pass pd.DataFrame(data).",
    "DataFrame": "Join several frames with concat; convert other libraries' with to_pandas().",
}


def open_table(data: Any, na_values: Mapping[str | None, Sequence[Any]]) -> Table:
    """The table behind a frame, a Dataset, a zarr store, or paths of files.

    `na_values` holds codes for missing values by column, and under None for every column.
    """
    if isinstance(data, pd.DataFrame) or is_instance(data, "dask.dataframe", "DataFrame"):
        return FrameTable(data, na_values)
    options = data if isinstance(data, CSV) else None
    given = options.path if options else data
    items = given if isinstance(given, list | tuple) else [given]
    if not items:
        raise ValueError("data is an empty list. Give at least one path or Dataset.")
    sources = [source for item in items for source in _resolve(item)]
    kind = _common_kind(sources)
    if options and kind != "CSV":
        raise ValueError(f"CSV settings apply only to text, but {given!r} is {kind}. Omit them.")
    stamp = files.stamp(sources) if all(isinstance(item, File) for item in sources) else None

    if kind == "CSV":
        from dask_evalue.io.csv.table import CSVTable

        return CSVTable(sources, options or CSV(given), na_values, stamp)
    if kind == "Parquet":
        from dask_evalue.io.parquet import ParquetTable

        return ParquetTable(sources, stamp)
    from dask_evalue.io.archive.files import open_archives
    from dask_evalue.io.archive.table import ArchiveTable

    return ArchiveTable(*open_archives(sources), stamp=stamp)


def _resolve(item: Any) -> list[Any]:
    if isinstance(item, str | os.PathLike):
        return files.find(item)
    if is_instance(item, "fsspec.mapping", "FSMap"):
        return files.find(item.fs.unstrip_protocol(item.root))
    archives = [("xarray", "Dataset"), ("zarr", "Group"), ("zarr.abc.store", "Store")]
    if any(is_instance(item, module, name) for module, name in archives):
        return [item]
    name = type(item).__name__
    raise TypeError(
        "data must be a pandas or Dask DataFrame, an xarray Dataset, a zarr group, or the path "
        f"of CSV, Parquet, zarr or netCDF data, not {name}. {_WAYS_OUT.get(name, '')}".strip()
    )


def _common_kind(sources: Sequence[Any]) -> str:
    examples: dict[str, str] = {}
    for source in sources:
        is_file = isinstance(source, File)
        kind = source.format if is_file and source.format in ("CSV", "Parquet") else "an archive"
        examples.setdefault(kind, source.url if is_file else f"a {type(source).__name__}")
    if len(examples) > 1:
        found = " and ".join(f"{example} is {kind}" for kind, example in examples.items())
        raise ValueError(
            f"Files that are read together must be of one kind, but {found}. "
            "Choose among them with a pattern such as 'folder/*.parquet'."
        )
    return next(iter(examples))
