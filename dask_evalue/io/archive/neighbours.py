"""The cells of a grid around each station, and their bilinear weights."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dask_evalue.arrays import Array

_DOWN, _ACROSS = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])  # the corners of a cell
_POLAR = 80  # degrees, past which latitude and longitude are no plane


@dataclass(frozen=True)
class Neighbours:
    """By station, and by corner where there are two dimensions."""

    rows: Array
    columns: Array
    weights: Array
    nearest: tuple[Array, Array]  # its row and column
    outside: Array  # more than a cell from the grid


def on_regular_grid(grid_lat: Array, grid_lon: Array, lat: Array, lon: Array) -> Neighbours:
    """Each axis may run either way, and longitudes may wrap anywhere."""
    lats, rows = np.unique(grid_lat, return_index=True)
    lons, columns = np.unique(grid_lon % 360, return_index=True)
    gaps = np.diff(lons, append=lons[0] + 360)
    lons, columns = (np.roll(values, -1 - gaps.argmax()) for values in (lons, columns))
    lons = lons[0] + (lons - lons[0]) % 360
    if len(lons) > 2 and gaps.max() < 1.5 * np.median(gaps):  # round the globe
        lons, columns = np.append(lons, lons[0] + 360), np.append(columns, columns[0])
    west = (lons[0] + lons[-1]) / 2 - 180
    step = max(np.diff(lats).max(initial=0), np.diff(lons).max(initial=0))
    i, down, off_rows = _bracket(lats, lat, step)
    j, across, off_columns = _bracket(lons, west + (lon - west) % 360, step)
    return Neighbours(
        rows.take(i[:, None] + _DOWN, mode="clip"),
        columns.take(j[:, None] + _ACROSS, mode="clip"),
        _weights(down, across),
        (rows[i + (down >= 0.5)], columns[j + (across >= 0.5)]),
        off_rows | off_columns,
    )


def on_curvilinear_grid(grid_lat: Array, grid_lon: Array, lat: Array, lon: Array) -> Neighbours:
    nodes, places, shape = _on_sphere(grid_lat, grid_lon), _on_sphere(lat, lon), grid_lat.shape
    known = np.flatnonzero(np.isfinite(nodes).all(axis=-1))
    ranks = list(range(1, min(4, len(known)) + 1))
    distance, found = KDTree(nodes.reshape(-1, 3)[known]).query(places, ranks)
    i, j = np.unravel_index(known[found], shape)
    # By station, candidate and corner: the four cells at each of the nearest nodes.
    rows = _wrapped((i[..., None] - _DOWN).reshape(len(lat), -1), nodes)[..., _DOWN]
    columns = _wrapped((j[..., None] - _ACROSS).reshape(len(lat), -1), nodes.swapaxes(0, 1))
    columns = columns[..., _ACROSS]
    centres = lat[:, None, None], lon[:, None, None]
    flat = _on_plane(grid_lat[rows, columns], grid_lon[rows, columns], *centres)
    # Past the edge, a cell's closest point stands for the station.
    down, across = (np.nan_to_num(share, nan=0.5).clip(0, 1) for share in _within_cell(flat))
    weights, corners = _weights(down, across), nodes[rows, columns]
    miss = np.nan_to_num(abs((weights * flat).sum(axis=-1)), nan=np.inf)
    best = np.arange(len(lat)), miss.argmin(axis=1)
    sides = np.linalg.norm(corners[:, :4, 1:3] - corners[:, :4, :1], axis=-1)
    outside = distance[:, 0] > 1.25 * np.nan_to_num(sides).max(axis=(1, 2))
    return Neighbours(rows[best], columns[best], weights[best], (i[:, 0], j[:, 0]), outside)


def _bracket(axis: Array, values: Array, step: float) -> tuple[Array, Array, Array]:
    """The node before each value, the share of the way to the next, and if it is a step off."""
    position = np.interp(values, axis, np.arange(len(axis)))
    before = np.minimum(position.astype(int), max(len(axis) - 2, 0))
    first, last = np.diff(axis)[[0, -1]] if len(axis) > 1 else (step, step)
    return before, position - before, (values < axis[0] - first) | (values > axis[-1] + last)


def _weights(down: Array, across: Array) -> Array:
    return abs(1 - _DOWN - down[..., None]) * abs(1 - _ACROSS - across[..., None])


def _wrapped(first: Array, nodes: Array) -> Array:
    """Both ends of cells along the first axis of `nodes`, which may close on itself."""
    size = len(nodes)
    seam, step = (
        np.nanmedian(np.linalg.norm(nodes[k] - nodes[0], axis=-1)) for k in (-1, 1 % size)
    )
    if size > 3 and seam < 1.5 * step:
        return (first[..., None] + [0, 1]) % size
    return (first.clip(0, max(size - 2, 0))[..., None] + [0, 1]).clip(0, size - 1)


def _on_sphere(lat: Array, lon: Array) -> Array:
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _on_plane(lat: Array, lon: Array, centre_lat: Array, centre_lon: Array) -> Array:
    """Complex numbers, with the centre at 0."""
    east = (lon - centre_lon + 180) % 360 - 180
    pole = 90 * np.sign(centre_lat)
    polar = (pole - lat) * np.exp(1j * np.radians(east)) - (pole - centre_lat)
    plain = east * np.cos(np.radians(centre_lat)) + 1j * (lat - centre_lat)
    return np.where(abs(centre_lat) > _POLAR, polar, plain)


def _within_cell(corners: Array) -> tuple[Array, Array]:
    """Where 0 lies in each quadrilateral, by Newton's method on the bilinear map."""
    a, b, c, d = np.moveaxis(corners, -1, 0)
    down, across, twist = np.full(a.shape, 0.5), np.full(a.shape, 0.5), a - b - c + d
    with np.errstate(all="ignore"):
        for _ in range(8):
            by_down, by_across = c - a + twist * across, b - a + twist * down
            error = a + (b - a) * across + by_down * down
            area = (by_down.conj() * by_across).imag
            down = (down - (error.conj() * by_across).imag / area).clip(-1, 2)
            across = (across - (by_down.conj() * error).imag / area).clip(-1, 2)
    return down, across
