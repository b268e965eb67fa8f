"""Several archives as one: the outer join of their axes, with a mosaic for each variable."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_evalue.errors import listing
from dask_evalue.io.archive import ragged
from dask_evalue.io.archive.alignment import PLACE, RULE, Archives, as_index, join_keys, unify_names
from dask_evalue.io.archive.conventions import find_axes, is_date, only
from dask_evalue.io.archive.mosaic import Mosaic, Part, lazy_variable, make_mosaic
from dask_evalue.io.archive.outlines import OUTLINE
from dask_evalue.io.archive.steps import Timing, on_one_step, with_time_dims
from dask_evalue.io.periods import Lookup, find_period, finer_data_error

_SAMPLE = 100_000  # observations, from which their step is judged


def merge(archives: Archives) -> tuple[xr.Dataset, dict[str, Mosaic]]:
    """One Dataset, and the mosaics behind those variables that need one."""
    if len(archives) == 1:
        return next(iter(archives.values())), {}
    if len(single := [s for s, d in archives.items() if ragged.is_single_station(d)]) > 1:
        archives = {**archives, **{s: ragged.with_station_dim(archives[s]) for s in single}}
    if not any(ragged.observation_dim(d) or ragged.is_incomplete(d) for d in archives.values()):
        return _join(on_one_step(unify_names(with_time_dims(archives))))
    # Stations with times of their own are joined observation by observation.
    dim = next(filter(None, map(ragged.observation_dim, archives.values())), "observation")
    flat, others = {}, {}
    for source, dataset in archives.items():
        axes = find_axes(dataset)
        if ragged.observation_dim(dataset):
            flat[source] = dataset
        elif (station := only(axes, "station")) and only(axes, "time") and dataset[station].ndim:
            flat[source] = ragged.stack(dataset, dim)
        else:
            others[source] = dataset
    joined, mosaics = _join(unify_names(flat))
    for source, dataset in others.items():
        joined = joined.assign(_looked_up(dataset, source, joined))
    return joined, mosaics


def _join(archives: Archives) -> tuple[xr.Dataset, dict[str, Mosaic]]:
    sizes: dict[Hashable, int] = {}
    coords: dict[Hashable, xr.Variable] = {}
    positions: dict[str, dict[Hashable, np.ndarray]] = {source: {} for source in archives}
    for dim in dict.fromkeys(dim for dataset in archives.values() for dim in dataset.dims):
        holders = {source: dataset for source, dataset in archives.items() if dim in dataset.dims}
        keys, is_coordinate = join_keys(dim, holders)
        union = first = next(iter(keys.values()), None)
        if first is None or all(first.equals(index) for index in keys.values()):
            sizes[dim] = _common_size(dim, {source: d.sizes[dim] for source, d in holders.items()})
        else:
            union = _union(dim, {source: keys.get(source) for source in holders})
            sizes[dim] = len(union)
            for source, index in keys.items():
                positions[source][dim] = union.get_indexer(index)
        if union is not None and is_coordinate:
            stored = [d.variables[dim] for d in reversed(holders.values()) if dim in d.indexes]
            attrs = {key: value for variable in stored for key, value in variable.attrs.items()}
            coords[dim] = xr.Variable((dim,), union, attrs, stored[-1].encoding)

    parts: dict[Hashable, list[Part]] = {}
    for source, dataset in archives.items():
        for name, variable in dataset.variables.items():
            if name not in sizes:
                own = {
                    dim: positions[source][dim] for dim in variable.dims if dim in positions[source]
                }
                parts.setdefault(name, []).append(Part(source, variable, own))
    axes = {name: axis for d in archives.values() for name, axis in find_axes(d).items()}
    variables, mosaics = {}, {}
    for name, found in parts.items():
        if len(found) == 1 and not found[0].positions:
            variables[name] = found[0].variable.copy(deep=False)
        else:
            is_place = (name == OUTLINE or axes.get(str(name)) in PLACE) and found[0].variable.ndim
            mosaics[str(name)] = make_mosaic(str(name), found, bool(is_place))
            variables[name] = lazy_variable(mosaics[str(name)], sizes)
        variables[name].encoding["archive_dims"] = {
            d for p in found for d in archives[p.source].dims
        }
    auxiliary = {name for d in archives.values() for name in d.coords if name in variables}
    joined = xr.Dataset(variables, coords).set_coords(auxiliary)
    if instance := next(iter(archives.values())).encoding.get("instance_dimension"):
        joined.encoding["instance_dimension"] = instance
    return joined, mosaics


def _looked_up(dataset: xr.Dataset, source: str, flat: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The variables of a series, or of a list of stations, at each observation of `flat`."""
    axes, found = find_axes(dataset), {}
    for name in filter(None, (only(axes, "time"), only(axes, "station"))):
        if dataset[name].ndim != 1:
            continue
        dim, labels = dataset[name].dims[0], as_index(dataset[name].variable)
        wanted = flat.variables[only(find_axes(flat), axes[name])]
        timing = Timing.of({source: dataset}, name) if is_date(dataset[name].variable) else None
        lookup = Lookup.of(labels, None)
        if timing and timing.period:
            lookup = Lookup.of(timing.clocks[source], timing.period)
            _union(dim, {source: labels})
        else:
            _union(dim, {source: labels, "the observations": as_index(wanted[:1])})
        own = find_period(as_index(wanted[:_SAMPLE])) if timing and is_date(wanted) else None
        if timing and own and timing.coarseness < own.months:
            raise finer_data_error("the stations' archive", own, source, name)
        refusal = (
            f"Beside stations with times of their own, the response must be theirs, but it is in "
            f"{source}, and would be repeated. Average the stations first."
        )
        locate = partial(_locate, lookup, wanted.encoding.get("dtype", int))
        index = xr.Variable(wanted.dims, ragged.chunked(wanted).data.map_blocks(locate, dtype=int))
        for other, array in dataset.data_vars.items():
            if array.dims == (dim,) and other != name and str(other) not in axes:
                found[other] = ragged.gather(array.variable, dim, index)
                found[other].encoding["not_a_response"] = refusal
    if not found or found.keys() & flat.variables.keys():
        raise ValueError(
            f"Beside stations with times of their own, an archive must hold other variables over "
            f"time, stations or both, but {source} has {listing(dataset.data_vars)} over "
            f"{listing(dataset.dims)}. Reduce it with .sel or .mean, or rename its variables."
        )
    return found


def _locate(lookup: Lookup, stored: Any, values: np.ndarray) -> np.ndarray:
    present, places = pd.notna(values), np.full(len(values), -1)
    wanted = as_index(xr.Variable("row", values[present], encoding={"dtype": stored}))
    places[present] = lookup(wanted)
    return places


def _common_size(dim: Hashable, sizes: Mapping[str, int]) -> int:
    distinct = {size: source for source, size in sizes.items()}
    if len(distinct) > 1:
        found = " and ".join(f"{size:,} in {source}" for size, source in distinct.items())
        raise ValueError(
            f"{RULE} {dim!r} lacks one, and its length "
            f"is {found}. Give it a coordinate, or join them with xr.concat(datasets, {dim!r})."
        )
    return next(iter(distinct))


def _union(dim: Hashable, indexes: Mapping[str, Any]) -> pd.Index:
    rule = f"{RULE} {dim!r}"
    kinds = {}
    for source, index in indexes.items():
        if index is None:
            raise ValueError(f"{rule} has none in {source}. Add it with assign_coords.")
        if not index.is_unique:
            repeated = listing(map(str, index[index.duplicated()]), 3)
            raise ValueError(f"{rule} repeats {repeated} in {source}. Use drop_duplicates.")
        if len(index):
            outer = index.get_level_values(0)
            plain = "text" if outer.inferred_type == "string" else "numbers"
            plain = "dates" if outer.dtype.kind == "M" else plain
            on_calendar = isinstance(index, xr.CFTimeIndex)
            kinds[f"{index.calendar} dates" if on_calendar else plain] = source
    if len(kinds) > 1:
        found = " and ".join(f"{kind} in {source}" for kind, source in kinds.items())
        raise ValueError(f"{rule} holds {found}. Convert one to match the other.")
    first, *others = indexes.values()
    return first.append(others).unique().sort_values()
