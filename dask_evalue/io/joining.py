"""One table from archives, indices, station files and dated tables."""

from collections.abc import Collection, Mapping
from typing import Any

import xarray as xr

from dask_evalue.errors import listing
from dask_evalue.io import dated
from dask_evalue.io.archive.conventions import ancillary
from dask_evalue.io.archive.files import open_archive
from dask_evalue.io.archive.matching import merge_matched
from dask_evalue.io.archive.merge import merge
from dask_evalue.io.archive.table import ArchiveTable
from dask_evalue.io.ghcn import open_ghcn
from dask_evalue.io.indices import index_of
from dask_evalue.io.table import Table
from dask_evalue.io.variables import Codes


def join(
    tables: Mapping[str, Table],
    large: Collection[str],
    sources: Mapping[str, Any],
    codes: Codes,
    match: str | None,
    stamp: str | None,
) -> Table:
    """Tables with a row for each date become archives, unless they are too `large` to load."""
    archives, long = _open_all(sources), {}
    ranks = [d[n].ndim for d in archives.values() for n in set(d.data_vars) - ancillary(d)]
    stays_lazy = len(large) == 1 and max(ranks, default=1) == 1  # the others are series
    for where, table in tables.items():
        if (where in large and stays_lazy) or (
            dataset := dated.as_dataset(table, where, codes)
        ) is None:
            long[where] = table
        else:
            archives[where] = dataset
    if len(long) > 1:
        raise ValueError(
            f"A list may hold one table whose dates repeat, but {listing(long)} "
            "both are. Merge or concat them first."
        )
    for where, table in long.items():
        return dated.with_series(table, where, archives, stamp)
    return ArchiveTable(*(merge_matched(archives, match) if match else merge(archives)), stamp)


def _open_all(sources: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    kinds = {where: getattr(source, "format", None) for where, source in sources.items()}
    stations, lists = (
        [sources[where] for where in kinds if kinds[where] == kind]
        for kind in ("GHCN", "GHCN stations")
    )
    archives = {(stations or lists)[0].url: open_ghcn(stations, lists)} if stations or lists else {}
    for where, source in sources.items():
        if kinds[where] == "index":
            archives[where] = index_of(source).to_dataset()
        elif kinds[where] not in ("GHCN", "GHCN stations"):
            archives[where] = open_archive(source, where)
    return archives
