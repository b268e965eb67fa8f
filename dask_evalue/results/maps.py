"""`plot_map`: the panels, their one colour scale and their frames."""

import textwrap
from typing import Any

import numpy as np

from dask_evalue.errors import require
from dask_evalue.results.map_panels import Panel, describe, find_panels, magnified
from dask_evalue.results.map_places import Places

_MOST_PANELS = 36
_PAGE_WIDTH = 7.2  # inches: two columns of a journal


def plot_map(
    maps: Any,
    terms: Any = None,
    *,
    value: str = "coef",
    ax: Any = None,
    x: str | None = None,
    y: str | None = None,
) -> Any:
    """Map where `select_each` selected each term or set, on one colour scale.

    Places are drawn as the archive's own polygons, as cells of a grid, or as dots.

    Parameters
    ----------
    maps : xarray.Dataset
        From `select_each`, of stations or of a grid.
    terms : str or list of str
        The terms or sets to draw. By default, those that were selected anywhere.
    value : str
        What the colour shows. "coef" is drawn only where the term is selected, and for a set is
        that of its best term alone. "lag" is that term's lag. Any other variable of `maps`, such as
        "pvalue", "stability" or "r2", is drawn everywhere, with the selected places marked.
    ax : matplotlib or cartopy Axes, or a list of them
        One for each panel. Without `terms`, they take those that were selected most often.
    x, y : str
        Coordinates of `maps`. By default, its longitude and latitude.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = de.plot_map(de.select_each("rain ~ .", archive, by="station"))
    """
    plt = require("matplotlib.pyplot", "plot")
    if not {"selected", "coef", "status"} <= set(getattr(maps, "data_vars", ())):
        raise TypeError("maps must be the Dataset that select_each gave, with all its variables.")
    if "term" not in maps.dims:
        raise ValueError("maps must keep its dimension 'term'. Choose among them with terms=.")
    maps = maps.squeeze([d for d in maps["status"].dims[1:] if maps.sizes[d] == 1])
    maps = maps.expand_dims("place") if not maps["status"].ndim else maps
    places, given = Places.of(maps, x, y), [] if ax is None else list(np.ravel(ax))
    maps = maps.compute()
    panels = find_panels(maps, terms, value, len(given) or _MOST_PANELS)
    if given and len(given) < len(panels):
        raise ValueError(
            f"ax must have one Axes for each of {len(panels)} terms, not {len(given)}."
        )
    axes = given[: len(panels)] or _new_axes(plt, len(panels), places)
    panels = magnified(panels) if value in ("coef", "stderr") else panels
    fitted = np.isin(maps["status"].to_numpy().astype(object), ["ok", "not converged"])
    colours, bar = _colour_scale(plt, panels, value.removeprefix("set_"))
    for own, panel in zip(axes, panels, strict=True):
        places.draw(own, np.where(fitted, panel.values, np.nan), panel.chosen, fitted, colours)
        _frame(own, places)
        title = f"{panel.name}: {panel.chosen.sum():,} of {fitted.sum():,}" if panel.name else ""
        title = textwrap.fill(title, max(int(13 * own.bbox.width / own.figure.dpi) + 6, 30))
        if value in ("coef", "stderr") and panel.per and len({p.per for p in panels}) > 1:
            title += f"\nper {panel.per}"
        title += f"\nshown × {10**panel.power:,}" * bool(panel.power)
        own.set_title(title, parse_math=False, fontsize="medium")
    figure = axes[0].figure
    if any(np.isfinite(panel.values).any() for panel in panels):
        scale = plt.cm.ScalarMappable(**colours)
        shape = {"location": "bottom", "shrink": 0.6, "aspect": 30, "pad": 0.1 if given else 0.04}
        drawn = figure.colorbar(scale, ax=axes if len(axes) > 1 else axes[0], **shape, **bar)
        drawn.set_label(describe(maps, panels, value), parse_math=False)
        drawn.minorticks_off()
    return figure


def _new_axes(plt: Any, count: int, places: Places) -> list[Any]:
    width, height = np.ptp(places.points.astype(float), axis=0)
    ratio = height * places.aspect / width if places.in_degrees and width and height else 0.75
    ratio = float(np.clip(ratio, 0.3, 1.6))
    columns = int(min(np.ceil(np.sqrt(count * ratio * 2)), count))
    columns = -(-count // -(-count // columns))  # no more than its rows need
    rows, side = -(-count // columns), max(min(_PAGE_WIDTH / columns, 4.5 / ratio), 2.4)
    size = (side * columns, ((side - 0.6) * ratio + 0.65) * rows + 0.75)
    grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="compressed")[1]
    for unused in grid.flat[count:]:
        unused.remove()
    return list(grid.flat[:count])


def _colour_scale(plt: Any, panels: list[Panel], value: str) -> tuple[dict[str, Any], Any]:
    """The colour map and its norm, and the options of its bar."""
    from matplotlib.colors import BoundaryNorm, LogNorm, Normalize

    known = np.concatenate([panel.values[np.isfinite(panel.values)] for panel in panels])
    low, high = (known.min(), known.max()) if len(known) else (0, 1)
    if value == "lag":
        lags = np.arange(low, high + 1)
        norm = BoundaryNorm(np.append(lags, high + 1) - 0.5, len(lags))
        ticks = lags[:: len(lags) // 14 + 1]
        return {"cmap": plt.get_cmap("viridis", len(lags)), "norm": norm}, {"ticks": ticks}
    if value == "pvalue":
        return {"cmap": "YlGnBu_r", "norm": LogNorm(1e-4, 1, clip=True)}, {"extend": "min"}
    if value == "coef" or (low < 0 and value != "r2"):
        reach = max(-low, high) or 1
        return {"cmap": "RdBu_r", "norm": Normalize(-reach, reach)}, {
            "ticks": plt.MaxNLocator(6, symmetric=True)
        }
    top = 1 if value in ("stability", "selected") else high or 1
    return {"cmap": "YlGnBu", "norm": Normalize(0, top)}, {}


def _frame(ax: Any, places: Places) -> None:
    if hasattr(ax, "projection"):  # cartopy frames its own
        return
    ax.tick_params(labelsize="small")
    if not places.in_degrees:
        ax.set_xlabel(places.names[0], parse_math=False)
        ax.set_ylabel(places.names[1], parse_math=False)
        return
    ax.set_aspect(places.aspect)
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
    ax.xaxis.set_major_formatter(lambda x, _: _degrees((x + 180) % 360 - 180, "EW"))
    ax.yaxis.set_major_formatter(lambda y, _: _degrees(y, "NS"))


def _degrees(angle: float, sides: str) -> str:
    angle = round(angle, 6)
    return f"{abs(angle):g}°{sides[int(angle < 0)] if angle % 180 else ''}"
