"""Decide which axes of several archives are the same, and which of their labels."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from dask_evalue.io import units
from dask_evalue.io.archive import ragged
from dask_evalue.io.archive.conventions import (
    attribute,
    bounds_of,
    find_axes,
    only,
    units_of,
)
from dask_evalue.io.archive.outlines import OUTLINE
from dask_evalue.io.archive.values import as_text
from dask_evalue.io.table import Axis

RULE = "Archives are lined up by their coordinates, but"
Archives = Mapping[str, xr.Dataset]  # by what messages call them
Keys = dict[str, pd.Index]  # by archive

_AXES: tuple[Axis, ...] = ("time", "latitude", "longitude", "station")
_MOST_STATIONS = 200_000  # a longer variable holds observations, and is not read to find ids
PLACE: tuple[Axis, ...] = ("latitude", "longitude")


def unify_names(archives: Archives) -> dict[str, xr.Dataset]:
    """Call each axis by the name that the first archive has for it."""
    first: dict[Any, Any] = {}
    result = {}
    for source, dataset in archives.items():
        axes = find_axes(dataset)
        meanings: dict[str, Any] = {}
        for axis in _AXES:
            own = {name: axes[name] for name in axes if name in dataset.dims}
            if name := only(axes, axis) or only(own, axis):
                is_dim = name in dataset.dims
                # A station's latitude is not a grid's, but its times are those of any series.
                meanings[name] = axis if axis == "time" else (axis, is_dim)
                if axis == "station" and dataset[name].ndim == 1:
                    is_flat = ragged.observation_dim(dataset) is not None
                    meanings[str(dataset[name].dims[0])] = "observation" if is_flat else "instance"
        for variable in dataset.variables.values():
            bounds = dataset.variables.get(attribute(variable, "bounds"))
            for dim in set(bounds.dims if bounds is not None else ()) - set(variable.dims):
                meanings[str(dim)] = ("vertex", dataset.sizes[dim])
        names: dict[str, str] = {}
        for name, meaning in meanings.items():
            target = first.setdefault(meaning, name)
            if target not in (*dataset.variables, *dataset.dims, *names.values()):
                names[name] = target
        result[source] = dataset.rename(names)
        if (instance := dataset.encoding.get("instance_dimension")) in names:
            result[source].encoding = {"instance_dimension": names[instance]}
    return _without_clashes(result)


def _without_clashes(archives: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Keep the stations' coordinates beside a grid's, or beside those of a cell chosen from it."""
    kept = {
        name
        for dataset in archives.values()
        for name, variable in dataset.variables.items()
        if variable.ndim and name not in dataset.dims
    }
    return {
        source: dataset.drop_vars(
            [n for n, coord in dataset.coords.items() if not coord.ndim and n in kept]
        ).rename(
            {
                dim: f"grid_{dim}"
                for dim, axis in find_axes(dataset).items()
                if dim in kept and dim in dataset.dims and axis in PLACE
            }
        )
        for source, dataset in archives.items()
    }


def join_keys(dim: Hashable, archives: Archives) -> tuple[Keys, bool]:
    """The labels to join `dim` by, and whether they are its coordinate. Some may have none."""
    own = {source: dim for source, dataset in archives.items() if dim in dataset.indexes}
    if len(archives) == 1:
        return {source: archives[source].indexes[dim] for source in own}, True
    if all(ragged.observation_dim(dataset) == dim for dataset in archives.values()):
        return _joint(archives, ("station", "time")), False
    keys = _comparable(archives, own) if own else {}
    if len(keys) == len(archives) and not all(map(_is_counter, keys.values())):
        return _by_interval(dim, archives, keys), True
    ids = _identifiers(dim, archives)
    # Row numbers say nothing against ids, unless the ids have nothing in common either.
    if ids and not (len(keys) == len(archives) and _disjoint(list(ids.values()))):
        return ids, any(not _is_counter(index) for index in keys.values())
    return keys, True


def as_index(variable: xr.Variable) -> pd.Index:
    """Labels in one form, however the archive stores them."""
    values = variable.values
    index = pd.Index(
        values.astype(values.dtype.newbyteorder("=")) if values.dtype.kind in "iuf" else values
    )
    if index.inferred_type == "bytes":
        return index.map(as_text)
    if index.inferred_type == "string":
        return index.str.strip()
    if len(index) and hasattr(index[0], "calendar"):
        index = xr.CFTimeIndex(index)
        if index.calendar not in ("standard", "proleptic_gregorian") or index.min().year < 1583:
            return index
        index = pd.Index(np.array([date.isoformat() for date in index], "M8[us]"))
    if isinstance(index, pd.DatetimeIndex):
        counted_in_floats = np.dtype(variable.encoding.get("dtype", int)).kind == "f"
        rounded = index.as_unit("us").round("s" if counted_in_floats else "us")
        return rounded if rounded.nunique() == index.nunique() else index
    return index


def _comparable(archives: Archives, names: Mapping[str, Any]) -> Keys:
    """One variable of each archive, with equal labels wherever they mean the same."""
    variables = {source: archives[source][name].variable for source, name in names.items()}
    keys = {source: as_index(variable) for source, variable in variables.items()}
    if not all(index.dtype.kind in "iuf" for index in keys.values()):
        return keys
    axes = {find_axes(archives[source]).get(name) for source, name in names.items()}
    stored = list(keys.values())
    if not axes & {"latitude", "longitude"}:
        keys = _in_one_unit(keys, variables, next(iter(names.values())))
    if all(index.dtype.kind != "f" for index in keys.values()) and "longitude" not in axes:
        return keys
    keys = {source: index.astype(float) for source, index in keys.items()}
    if "longitude" in axes and min(map(np.min, stored)) < 0 and max(map(np.max, stored)) >= 180:
        west = -180 if stored[0].min() < 0 else 0
        keys = {source: k - 360 * np.floor((k - west) / 360) for source, k in keys.items()}
    return _snapped(keys, 1.2e-7 if any(map(_is_single, stored)) else 1e-12, "longitude" in axes)


def _in_one_unit(keys: Keys, variables: Mapping[str, xr.Variable], name: str) -> Keys:
    stated = {source: text for source, v in variables.items() if (text := units_of(v))}
    first, keys = next(iter(stated), ""), dict(keys)
    for source, text in stated.items():
        if units.same_units(text, stated[first]):
            continue
        unit, target = units.parse(text), units.parse(stated[first])
        if unit is None or target is None or " since " in text or not unit.is_convertible(target):
            raise ValueError(
                f"{RULE} {name!r} is in {stated[first]!r} in {first} and in {text!r} in {source}. "
                "Convert one to match the other."
            )
        keys[source] = pd.Index(unit.convert(keys[source].to_numpy(float), target))
    return keys


def _is_single(index: pd.Index) -> bool:
    """Whether the values are float32, or have been."""
    values = index.to_numpy()
    return values.dtype == "f4" or bool(
        (values == values.astype("f4")).all() and (values % 1).any()
    )


def _snapped(keys: Keys, precision: float, is_longitude: bool) -> Keys:
    """Values that differ only by rounding become the first of them."""
    size = 360 if is_longitude else max(np.abs(k.dropna()).max() for k in keys.values())
    steps = [np.diff(np.unique(k.dropna())).min(initial=np.inf) for k in keys.values()]
    tolerance = min(precision * np.nan_to_num(size), min(steps) / 4)
    known, result = pd.Index([], dtype=float), {}
    for source, index in keys.items():
        near = known.get_indexer(index.fillna(np.inf), method="nearest", tolerance=tolerance)
        result[source] = index.where(near < 0, np.append(known, np.nan)[near])
        known = known.append(result[source]).dropna().unique().sort_values()
    return result


def _by_interval(dim: Hashable, archives: Archives, stamps: Keys) -> Keys:
    """Means over one interval belong together, whichever point of it each is stamped with."""
    bounds = {s: b for s, dataset in archives.items() if (b := bounds_of(dataset, dim)) is not None}
    starts = dict(stamps)
    for source, edges in bounds.items():
        lower, upper = as_index(edges.min(edges.dims[-1:])), as_index(edges.max(edges.dims[-1:]))
        is_monthly = len(lower) and (upper - lower).min() >= pd.Timedelta(days=28)
        if len(bounds) == len(archives) or is_monthly or _disjoint(list(stamps.values())):
            starts[source] = lower
    if (
        not bounds
        or _disjoint(list(starts.values()))
        or not all(k.is_unique for k in starts.values())
    ):
        return stamps
    pairs = {pair for s in stamps for pair in zip(stamps[s], starts[s], strict=True)}
    is_same_join = all(len(set(side)) == len(pairs) for side in zip(*pairs, strict=True))
    return stamps if is_same_join else starts


def _identifiers(dim: Hashable, archives: Archives) -> Keys:
    """Labels from auxiliary coordinates: CF's ids, any shared unique label, or the places."""
    along = {
        source: {
            name: v for name, v in dataset.variables.items() if v.dims == (dim,) and name != OUTLINE
        }
        for source, dataset in archives.items()
    }
    axes = {source: find_axes(dataset) for source, dataset in archives.items()}
    first = next(iter(archives))
    choices = [
        {
            source: next((name for name, v in own.items() if "cf_role" in v.attrs), dim)
            for source, own in along.items()
        },
        *(
            dict.fromkeys(archives, name)
            for name, variable in along[first].items()
            if variable.dtype.kind in "OSUTM"
            or (name in archives[first].coords and _stored_as_integers(variable))
        ),
    ]
    for names in choices:
        if set(names.values()) != {dim} and all(names[s] in along[s] for s in archives):
            keys = _comparable(archives, names)
            if all(index.is_unique for index in keys.values()):
                return keys
    if keys := _reordered_labels(along):
        return keys
    if all(only(axes[s], axis) in along[s] for s in archives for axis in PLACE):
        keys = _joint(archives, PLACE)
        if all(index.is_unique for index in keys.values()) and not _in_step(list(keys.values())):
            return keys
    return {}


def _reordered_labels(along: Mapping[str, Mapping[Hashable, xr.Variable]]) -> Keys:
    """Unique labels that every archive lists, but not in one order: text under any name."""
    shared = set.intersection(*map(set, along.values()))
    first, *others = (
        [
            (None if variable.dtype.kind in "OSUT" else name, index)
            for name, variable in own.items()
            if variable.dtype.kind in "OSUT" or (name in shared and _stored_as_integers(variable))
            if variable.size <= _MOST_STATIONS and (index := as_index(variable)).is_unique
        ]
        for own in along.values()
    )
    for name, labels in first:
        twins = [
            [ix for other, ix in own if other == name and 2 * ix.isin(labels).sum() > len(ix)]
            for own in others
        ]
        if all(twins) and not all(labels.equals(found[0]) for found in twins):
            return dict(zip(along, [labels, *(found[0] for found in twins)], strict=True))
    return {}


def _in_step(places: Sequence[pd.Index]) -> bool:
    """Whether the lists name the same stations in turn, as the nearest cells of a grid would."""
    first, *others = (np.nan_to_num(index.to_frame().to_numpy(float)) for index in places)
    return len(first) > 2 and all(
        other.shape == first.shape
        and (KDTree(other).query(first)[1] == np.arange(len(first))).all()
        for other in others
    )


def _stored_as_integers(variable: xr.Variable) -> bool:
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    return stored.kind in "iu" and "scale_factor" not in variable.encoding


def _joint(archives: Archives, axes: Sequence[Axis]) -> Keys:
    levels = [
        _comparable(
            archives, {s: only(find_axes(dataset), axis) for s, dataset in archives.items()}
        )
        for axis in axes
    ]
    return {s: pd.MultiIndex.from_arrays([level[s] for level in levels]) for s in archives}


def _is_counter(index: pd.Index) -> bool:
    starts_low = index.dtype.kind in "iu" and len(index) and index[0] in (0, 1)
    return bool(starts_low and (np.diff(index) == 1).all())


def _disjoint(indexes: Sequence[pd.Index]) -> bool:
    """Whether no label is in two of them."""
    return indexes[0].append([index.unique() for index in indexes[1:]]).is_unique
