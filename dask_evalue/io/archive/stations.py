"""Where each station is, for results that are labelled by a station's id."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from dask_evalue.io.archive.table import ArchiveTable
from dask_evalue.io.labels import label_keys
from dask_evalue.io.table import Piece, Scan, Table


def station_coordinates(
    table: Table, name: str, labels: pd.Index, scan: Scan
) -> dict[str, xr.Variable]:
    """The latitude and longitude at each of `labels` of the column `name`, if they are fixed."""
    table = getattr(table, "source", table)
    if not isinstance(table, ArchiveTable) or name not in table.dataset.variables:
        return {}
    dataset = table.dataset
    places = [
        other
        for other, column in table.columns.items()
        if column.axis in ("latitude", "longitude")
        and other != name
        and set(dataset[other].dims) <= set(dataset[name].dims)
    ]
    if not places or table.columns[name].kind == "date":
        return {}
    parts = scan("groups", table.partitions([name, *places]), partial(_distinct, name, places))
    found = pd.concat(parts).drop_duplicates().set_index(name)
    if not found.index.is_unique:
        return {}
    found = found.reindex(label_keys(np.asarray(labels)))
    return {
        place: xr.Variable(name, found[place].to_numpy(), dataset[place].attrs) for place in places
    }


def _distinct(name: str, places: Sequence[str], piece: Piece) -> list[pd.DataFrame]:
    rows = pd.DataFrame({column: piece[column] for column in [name, *places]})
    rows = rows.drop_duplicates().dropna()
    return [rows.assign(**{name: label_keys(rows[name].values)})]
