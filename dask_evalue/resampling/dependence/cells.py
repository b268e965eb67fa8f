"""Neighbouring stations, gathered into a bounded number of cells."""

import numpy as np

from dask_evalue.arrays import Array

EARTH_RADIUS = 6371.0  # km


def on_sphere(lat: Array, lon: Array) -> Array:
    """Points in km, whose chords stand for distances. Those with no place meet at the centre."""
    # Rounded, so that the order of a sum cannot reorder the cells of a regular grid.
    lat, lon = np.radians(lat.round(6)), np.radians(lon.round(6) % 360)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return EARTH_RADIUS * np.where(np.isnan(lat + lon)[:, None], 0, points)


def split(points: Array, count: int) -> Array:
    """Each point's cell, by halving along the widest axis. Near cells get near numbers."""
    cells = np.empty(len(points), dtype=int)
    pending = [(np.lexsort(points.T), 0, min(count, len(points)))]
    while pending:
        members, first, size = pending.pop()
        if size == 1:
            cells[members] = first
            continue
        own = points[members]
        members = members[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
        half = size // 2
        middle = len(members) * half // size
        pending += [(members[:middle], first, half), (members[middle:], first + half, size - half)]
    return cells
