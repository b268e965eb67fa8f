"""Where the cells of a map are, and how they are drawn: as polygons, a grid or dots."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from dask_evalue.arrays import Array
from dask_evalue.errors import listing
from dask_evalue.io.archive.conventions import find_axes, only
from dask_evalue.io.archive.outlines import OUTLINE, rings_of

PLAIN, INK = "#dcdcdc", "#222222"


@dataclass(frozen=True)
class Places:
    """`x` and `y` lie along the dimensions of `status`."""

    names: tuple[str, str]
    x: Array
    y: Array
    in_degrees: bool
    outlines: list[list[Array]]  # each place's rings; empty if the maps have none

    @classmethod
    def of(cls, maps: xr.Dataset, x: str | None, y: str | None) -> "Places":
        status, axes = maps["status"], find_axes(maps.coords.to_dataset())
        lon, lat = only(axes, "longitude"), only(axes, "latitude")
        plain = {str(name).lower(): str(name) for name in maps.coords}
        x, y = (
            given or found or next((plain[name] for name in names if name in plain), "")
            for given, found, names in (
                (x, lon, ("lon", "longitude", "x")),
                (y, lat, ("lat", "latitude", "y")),
            )
        )
        if x not in maps.coords or y not in maps.coords:
            raise ValueError(
                f"A map needs x= and y= among the coordinates, {listing(maps.coords)}."
            )
        if extra := [d for d in status.dims if d not in (*maps[x].dims, *maps[y].dims)]:
            raise ValueError(
                f"A map has one value at each place, but these vary along {listing(extra)} too. "
                f"Choose one, as with maps.isel({extra[0]}=0)."
            )
        xs, ys = (maps[name].variable.set_dims(status.sizes).values for name in (x, y))
        in_degrees, outlines = (x, y) == (lon, lat), []
        if in_degrees:
            west = _western_edge(xs)
            if OUTLINE in maps.coords:
                texts = maps[OUTLINE].values.ravel()
                outlines = [rings_of(text) if isinstance(text, str) else [] for text in texts]
            xs = west + (xs - west) % 360
            for centre, rings in zip(xs.ravel(), outlines, strict=False):
                for ring in rings if np.isfinite(centre) else ():
                    ring[:, 0] += 360 * np.round((centre - ring[:, 0]) / 360)
        return cls((x, y), xs, ys, in_degrees, outlines if any(outlines) else [])

    @property
    def is_grid(self) -> bool:
        is_whole = (
            np.isfinite(self.x).all() and np.isfinite(self.y).all() if self.x.ndim == 2 else False
        )
        return bool(is_whole and min(self.x.shape) > 1)

    @property
    def points(self) -> Array:
        """Every node and place that is known."""
        rings = [ring for own in self.outlines for ring in own]
        points = np.vstack([np.column_stack([self.x.ravel(), self.y.ravel()]), *rings])
        return points[np.isfinite(points.astype(float)).all(axis=1)]

    @property
    def aspect(self) -> float:
        """Of a degree of latitude to one of longitude, in the middle of the map."""
        middle = np.mean([np.nanmin(self.y), np.nanmax(self.y)]) if self.in_degrees else 0
        return float(1 / max(np.cos(np.radians(middle)), 0.25))

    def draw(
        self, ax: Any, values: Array, chosen: Array, fitted: Array, colours: dict[str, Any]
    ) -> None:
        """Grey where `values` is NaN, and marked where `chosen`."""
        placing = {}
        if self.in_degrees and hasattr(ax, "projection"):
            from cartopy.crs import PlateCarree

            placing = {"transform": PlateCarree()}
        if self.is_grid:
            self._cells(ax, values, chosen, fitted, colours, placing)
            return
        values, chosen, fitted = values.ravel(), chosen.ravel(), fitted.ravel()
        drawn = np.array([bool(rings) for rings in self.outlines] or [False] * values.size)
        if drawn.any():
            self._polygons(ax, values, chosen, fitted, colours, placing)
        if not drawn.all():
            self._dots(ax, values, chosen, fitted, ~drawn, colours, placing)

    def _cells(
        self, ax: Any, values: Array, chosen: Array, fitted: Array, colours: Any, placing: Any
    ) -> None:
        from matplotlib.colors import ListedColormap

        order = np.ix_(*(_along(self.x, axis) for axis in (0, 1)))
        x, y, mesh = self.x[order], self.y[order], {"rasterized": True, **placing}
        ax.pcolormesh(
            x, y, np.where(fitted, 0, np.nan)[order], cmap=ListedColormap([PLAIN]), **mesh
        )
        ax.pcolormesh(x, y, values[order], **colours, **mesh)
        marked = chosen & np.isnan(values) if np.isnan(values[~chosen]).all() else chosen
        area = np.clip(self._spacing(ax) / 5, 0.6, 3) ** 2
        ax.scatter(self.x[marked], self.y[marked], area, INK, linewidths=0, **placing)

    def _polygons(
        self, ax: Any, values: Array, chosen: Array, fitted: Array, colours: Any, placing: Any
    ) -> None:
        from matplotlib.collections import PatchCollection
        from matplotlib.patches import PathPatch
        from matplotlib.path import Path

        width, blank = float(np.clip(self._spacing(ax) / 25, 0.1, 0.6)), np.isnan(values)
        for rows, style in (
            (~fitted, {"facecolor": "none", "edgecolor": PLAIN}),
            (fitted & blank & ~chosen, {"facecolor": PLAIN, "edgecolor": "white"}),
            (fitted & ~blank & ~chosen, {"edgecolor": "white", **colours}),
            (chosen & blank, {"facecolor": "#777777", "edgecolor": INK}),
            (chosen & ~blank, {"edgecolor": INK, **colours}),
        ):
            own = [number for number in np.flatnonzero(rows) if self.outlines[number]]
            paths = ([Path(ring, closed=True) for ring in self.outlines[n]] for n in own)
            patches = [PathPatch(Path.make_compound_path(*rings)) for rings in paths]
            if patches:
                array: dict[str, Any] = {"array": values[own]} if "cmap" in style else {}
                ax.add_collection(PatchCollection(patches, lw=width, **style, **array, **placing))
        ax.autoscale_view()

    def _dots(
        self,
        ax: Any,
        values: Array,
        chosen: Array,
        fitted: Array,
        wanted: Array,
        colours: Any,
        placing: Any,
    ) -> None:
        size, blank = float(np.clip(1.1 * self._spacing(ax), 1.5, 10)), np.isnan(values)
        ax.margins(0.08)
        edge = {"edgecolors": INK, "linewidths": size / 14 * (size > 2.5)}
        for rows, share, style in (
            (~fitted, 0.5, {"c": "#999999", "marker": "x", "linewidths": size / 14}),
            (fitted & blank & ~chosen, 0.6, {"c": "#bbbbbb", "linewidths": 0}),
            (fitted & ~blank & ~chosen, 0.8, {**edge, "edgecolors": "#bbbbbb", **colours}),
            (chosen & blank, 1, {"c": "#777777", **edge}),
            (chosen & ~blank, 1, {**edge, **colours}),
        ):
            if (rows := rows & wanted).any():
                x, y = self.x.ravel()[rows], self.y.ravel()[rows]
                ax.scatter(x, y, (share * size) ** 2, **{"c": values[rows]} | style, **placing)

    def _spacing(self, ax: Any) -> float:
        """The usual distance from a place to the next, in points on the page."""
        places = np.column_stack([self.x.ravel(), self.y.ravel()]).astype(float)
        places = np.unique(places[np.isfinite(places).all(axis=1)], axis=0) * [1, self.aspect]
        if len(places) < 2:
            return np.inf
        spans, room = np.ptp(places, axis=0), ax.bbox.size * 72 / ax.figure.dpi
        scale = room / np.where(spans > 0, spans, spans.max())
        places = places * (scale.min() if self.in_degrees else scale)
        return float(np.median(KDTree(places).query(places[:: len(places) // 2000 + 1], [2])[0]))


def _western_edge(lon: Array) -> float:
    """A longitude in the widest empty stretch, so that no region is cut in two."""
    known = lon[np.isfinite(lon)]
    if not len(known):
        raise ValueError("A map needs places, but every longitude is missing.")
    ordered = np.unique(known % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if 360 - np.ptp(known) >= gaps.max() / 2:  # they are in one piece as they stand
        return float(known.min())
    return float(ordered[gaps.argmax()] + gaps.max() / 2 - 360 * (ordered[gaps.argmax()] >= 180))


def _along(x: Array, axis: int) -> Array:
    """The order of a grid's rows or columns in which longitude never jumps."""
    lines = np.moveaxis(x, axis, 0)
    is_regular = (lines == lines[:, :1]).all()
    return np.argsort(lines[:, 0], kind="stable") if is_regular else np.arange(len(lines))
