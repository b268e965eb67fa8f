"""Where each station is, for results that are labelled by a station's id."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from dask_evalue.io.archive.alignment import PLACE
from dask_evalue.io.archive.outlines import OUTLINE
from dask_evalue.io.labels import label_keys
from dask_evalue.io.table import Piece, Scan, Table
from dask_evalue.io.variables import as_labels

_NAMES = ("lat", "latitude", "lon", "longitude")


def station_coordinates(
    table: Table, name: str, labels: pd.Index, scan: Scan
) -> dict[str, xr.Variable]:
    """The place and outline at each of `labels` of the column `name`, if they are fixed."""
    if name not in table.columns or table.columns[name].kind == "date":
        return {}
    dataset = getattr(table, "dataset", None)
    places = [
        other
        for other, column in table.columns.items()
        if other != name
        if column.axis in PLACE
        or (other == OUTLINE and dataset is not None)
        or (other.lower() in _NAMES and column.kind == "number")
        if dataset is None or set(dataset[other].dims) <= set(dataset[name].dims)
    ]
    if len(places) < 2:
        return {}
    partitions = table.partitions([name, *places], [name])
    parts = scan("groups", partitions, partial(_distinct, name, places))
    found = pd.concat(parts).drop_duplicates().set_index(name)
    if not found.index.is_unique:
        return {}
    found = found.reindex(label_keys(np.asarray(labels)))
    if OUTLINE in places:
        found[OUTLINE] = found[OUTLINE].astype(object).fillna("")
    return {
        place: xr.Variable(
            name, found[place].to_numpy(), {} if dataset is None else dataset[place].attrs
        )
        for place in places
    }


def _distinct(name: str, places: Sequence[str], piece: Piece) -> list[pd.DataFrame]:
    rows = pd.DataFrame({column: piece[column] for column in [name, *places]})
    rows = rows.drop_duplicates().dropna(subset=[c for c in rows if c != OUTLINE])
    rows = rows.groupby(name, observed=True).head(2)  # enough to show that a label moves
    return [rows.assign(**{name: label_keys(as_labels(rows[name]))})]
