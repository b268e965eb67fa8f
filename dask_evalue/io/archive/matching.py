"""Bring a grid's values to the stations, reading only the chunks that hold them."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from dask_evalue.errors import listing, warn
from dask_evalue.io.archive import neighbours, ragged
from dask_evalue.io.archive.alignment import PLACE, Archives, as_index
from dask_evalue.io.archive.conventions import (
    ancillary,
    find_axes,
    is_loaded,
    lazy_encoding,
    only,
)
from dask_evalue.io.archive.merge import merge
from dask_evalue.io.archive.mosaic import Mosaic
from dask_evalue.io.archive.neighbours import Neighbours
from dask_evalue.io.archive.outlines import OUTLINE

_CORNER = "\0corner"


def merge_matched(archives: Archives, how: str) -> tuple[xr.Dataset, dict[str, Mosaic]]:
    """`merge`, with each grid taken at the stations. The encoding says if there was any."""
    ranks = {source: len(_place_dims(d)) for source, d in archives.items() if _places(d)}
    grids = [source for source, rank in ranks.items() if rank == 2]
    located = {source: archives[source] for source, rank in ranks.items() if rank < 2}
    # A scalar place may be only where an index was measured.
    located = {source: d for source, d in located.items() if ranks[source]} or located
    if not grids or not located:
        return merge(archives)
    stations, matched, said = _stations(merge(located)[0]), dict(archives), set()
    for source in grids:
        matched[source], outside = _at_stations(archives[source], source, stations, how)
        if outside and outside not in said:
            said.add(outside)
            warn(
                f"The grid of {source} does not reach {listing(outside)}, which lie more than a "
                "cell outside it, or have no place. Its values are missing there. Check their "
                "latitudes and longitudes, or leave them out."
            )
    dataset, mosaics = merge(matched)
    dataset.encoding = dataset.encoding | {"match": how}
    return dataset, mosaics


def _places(dataset: xr.Dataset) -> list[str]:
    """The names of its latitude and longitude, or neither."""
    axes = find_axes(dataset)
    names = [only(axes, axis) for axis in PLACE]
    return list(map(str, names)) if all(names) else []


def _place_dims(dataset: xr.Dataset) -> list[Hashable]:
    return list(dict.fromkeys(dim for name in _places(dataset) for dim in dataset[name].dims))


def _stations(dataset: xr.Dataset) -> xr.Dataset:
    """Each station once, with its place and whatever labels it."""
    axes, dims = find_axes(dataset), set(_place_dims(dataset))
    station, time = only(axes, "station"), only(axes, "time")
    names = list(dict.fromkeys([*_places(dataset), *filter(None, [station])]))
    if dim := ragged.observation_dim(dataset):
        rows = pd.DataFrame({name: dataset[name].values for name in names})
        rows = rows.dropna(subset=station).drop_duplicates()
        if rows[station].is_unique:
            own = station if station != dim and "cf_role" not in dataset[station].attrs else dim
            return xr.Dataset(coords={n: (own, rows[n].to_numpy(), dataset[n].attrs) for n in rows})
    elif not (time and dims and dims == set(dataset[time].dims)):
        labels = [name for name, c in dataset.coords.items() if dims and set(c.dims) == dims]
        kept = [name for name in dict.fromkeys([*names, *labels]) if name in dataset.variables]
        kept = [name for name in kept if name != OUTLINE]
        return xr.Dataset(coords={name: dataset.variables[name].compute() for name in kept})
    raise ValueError(
        f"match needs stations that stay in one place, but {listing(names[:2])} change with time. "
        "For a track, use the grid's own .interp."
    )


def _at_stations(
    grid: xr.Dataset, source: str, stations: xr.Dataset, how: str
) -> tuple[xr.Dataset, tuple[object, ...]]:
    """The grid's variables by station, and the stations that it does not reach."""
    places = [stations.variables[name] for name in _places(stations)]
    dims, along = _place_dims(grid), places[0].dims
    lat, lon = (np.ravel(place.values).astype(float) for place in places)
    unplaced = ~(np.isfinite(lon) & (abs(lat) <= 90))
    axes = [grid.variables[name].astype(float) for name in _places(grid)]
    regular = all(axis.ndim == 1 for axis in axes)
    values = [(a if regular else a.set_dims({d: grid.sizes[d] for d in dims})).values for a in axes]
    find = neighbours.on_regular_grid if regular else neighbours.on_curvilinear_grid
    found = find(values[0], values[1], np.where(unplaced, 0, lat), np.where(unplaced, 0, lon))
    outside = found.outside | unplaced
    if outside.all():
        raise ValueError(
            f"match needs a grid that covers the stations, but none is near that of {source}, at "
            f"latitudes {np.nanmin(values[0]):g} to {np.nanmax(values[0]):g} and longitudes "
            f"{np.nanmin(values[1]):g} to {np.nanmax(values[1]):g}. Check the coordinates."
        )
    variables, skipped = {}, {*_places(grid), *ancillary(grid)}
    for name, variable in grid.variables.items():
        if not set(dims) & set(variable.dims):
            variables[name] = variable
        elif set(dims) <= set(variable.dims) and name not in skipped:
            is_smooth = variable.dtype.kind in "iuf" and "flag_values" not in variable.attrs
            taken = _take(variable, dims, found, outside, how == "linear" and is_smooth)
            taken = taken if along else taken.isel({taken.dims[-1]: 0})
            taken.dims = (*taken.dims[: taken.ndim - len(along)], *along)
            variables[name] = taken
    matched = xr.Dataset(variables).set_coords([name for name in grid.coords if name in variables])
    matched = matched.assign_coords(stations.coords) if along else matched
    station = only(find_axes(stations), "station")
    labels = as_index(stations[station].variable) if station and along else pd.Index([0])
    return matched, tuple(labels[outside].tolist())


def _take(
    variable: xr.Variable,
    dims: list[Hashable],
    found: Neighbours,
    outside: np.ndarray,
    interpolate: bool,
) -> xr.Variable:
    """The variable's values at the stations, along a new last dimension."""
    nearest = [index[:, None] for index in found.nearest]
    weights = found.weights if interpolate else np.ones((len(outside), 1))
    # A corner of no weight is not read, nor can it make the value missing.
    cells = [
        np.where(weights > 1e-9, index, own) if interpolate else own
        for index, own in zip((found.rows, found.columns), nearest, strict=True)
    ]
    cells = [np.where(outside[:, None], index[outside.argmin()], index) for index in cells]
    source = variable.to_base_variable()
    if not source.chunks and not is_loaded(source):
        stored = source.encoding.get("preferred_chunks", {})
        if not stored:  # contiguous, so only the box around the stations need be read
            box = {dim: slice(c.min(), c.max() + 1) for dim, c in zip(dims, cells, strict=True)}
            source, cells = source.isel(box), [index - index.min() for index in cells]
        others = "auto" if source.dtype.kind != "O" else -1
        source = source.chunk({d: stored.get(d, -1 if d in dims else others) for d in source.dims})
    along = ("\0station", _CORNER)
    taken = source.isel({dim: xr.Variable(along, c) for dim, c in zip(dims, cells, strict=True)})
    if interpolate:
        taken = (taken * xr.Variable(along, weights)).sum(_CORNER, skipna=False)
    else:
        taken = taken.isel({_CORNER: 0})
    taken = taken.where(xr.Variable(along[0], ~outside)) if outside.any() else taken
    encoding = {k: v for k, v in lazy_encoding(variable).items() if k != "preferred_chunks"}
    taken = taken.transpose(..., along[0])
    return xr.Variable(taken.dims, taken.data, variable.attrs, encoding)
