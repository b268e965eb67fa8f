"""Know an archive's stations and cells by label, so that new data may hold some, in any order."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_evalue.arrays import Array
from dask_evalue.errors import listing
from dask_evalue.formula.cycles import station_keys
from dask_evalue.io.archive.alignment import PLACE, as_index
from dask_evalue.io.archive.conventions import find_axes


def label_columns(dataset: xr.Dataset, dims: Sequence[Hashable]) -> tuple[str, ...]:
    """For each dimension its coordinate, or else an id, the places, or at worst its own count."""
    axes, columns = find_axes(dataset), []
    for dim in dims:
        along = {str(n): v for n, v in dataset.variables.items() if v.dims == (dim,)}
        choices = [
            [str(dim)] * (dim in along),
            *([name] for name, variable in along.items() if "cf_role" in variable.attrs),
            *([n] for n, v in along.items() if n in dataset.coords and v.dtype.kind in "OSUT"),
            [name for name in along if axes.get(name) in PLACE],
        ]
        unique = (c for c in choices if c and pd.Index(grid_keys(dataset, c)[1]).is_unique)
        columns += next(unique, [str(dim)])
    return tuple(columns)


def grid_keys(
    dataset: xr.Dataset, columns: Sequence[str]
) -> tuple[tuple[str, ...], Array, list[Any]]:
    """The dimensions of `columns`, a key at each of their points, and the labels there, flat."""
    if absent := [name for name in columns if name not in (*dataset.variables, *dataset.dims)]:
        raise ValueError(
            f"The data must label their stations as the fit did, but lack {listing(absent)}."
        )
    variables = [dataset[name].variable.to_base_variable() for name in columns]
    sizes = {str(dim): size for variable in variables for dim, size in variable.sizes.items()}
    labels = []
    for variable in variables:
        flat = xr.Variable("row", variable.values.ravel(), encoding=variable.encoding)
        plain = np.asarray(as_index(flat)).reshape(variable.shape)
        labels.append(xr.Variable(variable.dims, plain).set_dims(sizes).values.ravel())
    keys = station_keys(labels, 1).reshape(tuple(sizes.values()))
    return tuple(sizes), keys, labels


def check_counted(dataset: xr.Dataset, columns: Sequence[str], fitted: Mapping[Any, int]) -> None:
    """Stations with no label go by their order, which means nothing in a selection of them."""
    for name in set(columns) & set(dataset.dims) - set(dataset.variables):
        if dataset.sizes[name] != fitted.get(name, dataset.sizes[name]):
            raise ValueError(
                f"{name!r} has no labels, so the data must have all {fitted[name]:,} of the fit, "
                f"in order, but they have {dataset.sizes[name]:,}. Give it a coordinate in both."
            )
