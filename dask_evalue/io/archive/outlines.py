"""CF's polygon geometries as well-known text, which stays with its station through any join."""

import re
from itertools import pairwise

import dask
import dask.array as da
import numpy as np
import xarray as xr

from dask_evalue.arrays import Array
from dask_evalue.io.archive.conventions import find_axes, only, units_of

OUTLINE = "outline"
_COUNTS = ("node_count", "part_node_count", "interior_ring")


def with_outlines(dataset: xr.Dataset) -> xr.Dataset:
    """Add a lazy coordinate with each instance's polygons, if they are whole and in degrees."""
    containers = [v.attrs for v in dataset.variables.values() if "node_coordinates" in v.attrs]
    containers += [
        v.encoding | v.attrs for v in dataset.variables.values() if "node_coordinates" in v.encoding
    ]
    for attrs in containers:
        nodes = [dataset.variables.get(name) for name in attrs["node_coordinates"].split()]
        axes = {node.attrs.get("axis"): node for node in nodes if node is not None}
        counts, parts, holes = (dataset.variables.get(attrs.get(key)) for key in _COUNTS)
        if (
            attrs.get("geometry_type") != "polygon"
            or OUTLINE in dataset.variables
            or counts is None
            or not {"X", "Y"} <= axes.keys()
            or not (units_of(axes["X"]) or "degrees").startswith("degree")
            or counts.values.sum() != axes["X"].size  # some instances have been left out
        ):
            continue
        lat = dataset.variables.get(only(find_axes(dataset), "latitude"))
        lat = lat if lat is not None and lat.dims == counts.dims else None
        text = dask.delayed(_as_text)(axes["X"], axes["Y"], counts, parts, holes, lat)
        lazy = da.from_delayed(text, counts.shape, object)
        dataset = dataset.assign_coords({OUTLINE: (counts.dims, lazy)})
    return dataset


def rings_of(outline: str) -> list[Array]:
    """Closed rings of (x, y): outer ones anticlockwise, and holes clockwise."""
    return [
        np.array(ring.replace(",", " ").split(), float).reshape(-1, 2)
        for ring in re.findall(r"\(([^()]+)\)", outline)
    ]


def _as_text(
    x: xr.Variable,
    y: xr.Variable,
    counts: xr.Variable,
    parts: xr.Variable | None,
    holes: xr.Variable | None,
    lat: xr.Variable | None,
) -> Array:
    nodes, ends = np.column_stack([x.values, y.values]), counts.values.astype(int).cumsum()
    edges = np.append(0, ends if parts is None else parts.values.astype(int).cumsum())
    polygons: list[list[list[str]]] = [[] for _ in ends]
    spans = np.tile([np.inf, -np.inf], (len(ends), 1))
    is_hole = np.zeros(len(edges) - 1, bool) if holes is None else holes.values == 1
    for (start, stop), inner in zip(pairwise(edges), is_hole, strict=True):
        if stop > start:
            owner, ring = np.searchsorted(ends, start, side="right"), nodes[start:stop]
            spans[owner] = min(spans[owner, 0], *ring[:, 1]), max(spans[owner, 1], *ring[:, 1])
            if not (inner and polygons[owner]):
                polygons[owner].append([])
            polygons[owner][-1].append(_ring_text(ring, inner))
    # Sorting the instances with xarray leaves their nodes behind.
    astray = lat is not None and (abs(lat.values - spans.mean(1)) > np.ptp(spans, 1)).mean() > 0.1
    if astray or not np.isin(ends, edges).all():
        return np.full(len(ends), "", object)
    inner_text = (",".join(f"({','.join(rings)})" for rings in own) for own in polygons)
    return np.array([text and f"MULTIPOLYGON ({text})" for text in inner_text], object)


def _ring_text(ring: Array, is_hole: bool) -> str:
    ring = ring if (ring[0] == ring[-1]).all() else np.vstack([ring, ring[:1]])
    area = ring[:-1, 0] @ ring[1:, 1] - ring[1:, 0] @ ring[:-1, 1]
    ring = ring[::-1] if (area > 0) == is_hole else ring
    return f"({','.join(f'{x:.9g} {y:.9g}' for x, y in ring.tolist())})"
