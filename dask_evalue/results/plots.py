"""Plots. Names from the data are drawn as they are, never read as mathematics."""

import re
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.errors import listing, require
from dask_evalue.results import report
from dask_evalue.results.record import Record

SELECTED, REJECTED, FULL = "#1f77b4", "#9a9a9a", "#d9730d"
_LONGITUDES, _LATITUDES = ("lon", "longitude", "x"), ("lat", "latitude", "y")
_MOST_LINES = 12


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "plot")


def _text(name: object) -> str:
    return str(name).replace("$", r"\$")


def _new_axes(ax: Any, width: float, height: float) -> Any:
    ax = ax or _pyplot().subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plot_result(result: Record, kind: str, ax: Any) -> Any:
    kinds = {"evalues": _ranked, "path": _path, "coefficients": _forest}
    if kind not in kinds:
        raise ValueError(
            f"kind must be one of {listing([*kinds, 'diagnostics'])}, but it is {kind!r}."
        )
    table = report.ranked(result)[0].dropna(subset="evalue")
    if table.empty:
        raise ValueError("A plot needs a free term, but this result has none.")
    return kinds[kind](result, table, ax)


def _ranked(result: Record, table: pd.DataFrame, ax: Any) -> Any:
    ax, rows = _new_axes(ax, 7, 1.5 + 0.24 * len(table)), np.arange(len(table))
    ax.hlines(
        rows, table["evalue"], table["reference"], np.where(table["selected"], SELECTED, REJECTED)
    )
    for chosen, colour, label in ((True, SELECTED, "selected"), (False, REJECTED, "not selected")):
        if (mask := table["selected"].to_numpy() == chosen).any():
            ax.plot(
                table["evalue"][mask], rows[mask], "o", color=colour, label=label, clip_on=False
            )
    ink = ax.xaxis.label.get_color()
    ax.plot(table["reference"], rows, "|", color=ink, markersize=9, label="reference (with it)")
    ax.set_yticks(rows, map(_text, table.index))
    ax.set(xlabel="e-value without the term", xlim=(0, None), ylim=(len(table) - 0.4, -0.6))
    _beside(ax, [f"{share:.0%}" for share in table["stability"]], "stability")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def _forest(result: Record, table: pd.DataFrame, ax: Any) -> Any:
    """Each row is scaled to its own interval, since columns have different units."""
    intervals, cloud = result.conf_int().assign(coef=result.full.coef), result._candidates
    owners = dict(zip(cloud.columns, np.array(cloud.terms)[cloud.expansion.owners], strict=True))
    intervals["selected"] = intervals.index.isin(result.coef.index)
    shown = [
        c
        for c in intervals.index
        if (owners[c] in table.index if c in owners else not re.match(r"Intercept($| \()", c))
    ]
    intervals = intervals.loc[shown]
    ax, rows = _new_axes(ax, 7.5, 1.3 + 0.26 * len(shown)), np.arange(len(shown))
    centres = 2 * intervals["coef"] / (intervals["upper"] - intervals["lower"])
    for chosen, colour, label in ((True, SELECTED, "selected"), (False, REJECTED, "not selected")):
        if (mask := intervals["selected"].to_numpy() == chosen).any():
            ax.errorbar(centres[mask], rows[mask], xerr=1, fmt="o", color=colour, label=label)
    ax.axvline(0, color=ax.xaxis.label.get_color(), linewidth=0.8)
    if abs(centres).max() > 10:
        ax.set_xscale("symlog", linthresh=3, linscale=2)
        ax.xaxis.set_major_formatter("{x:g}")
    ax.set_yticks(rows, map(_text, shown))
    ax.set(xlabel="full model's coefficient ÷ its margin of error", ylim=(len(shown) - 0.4, -0.6))
    values = [f"{r.coef:.3g}  ({r.lower:.3g}, {r.upper:.3g})" for r in intervals.itertuples()]
    _beside(ax, values, "")
    title = "simultaneous 95% intervals"
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, title=title)
    return ax


def _beside(ax: Any, labels: list[str], title: str) -> None:
    side = ax.secondary_yaxis("right")
    side.set_yticks(range(len(labels)), labels)
    side.set_ylabel(title)
    side.tick_params(length=0)
    side.spines["right"].set_visible(False)


def _path(result: Record, table: pd.DataFrame, ax: Any) -> Any:
    ratios = _path_ratios(result, table.index[: max(_MOST_LINES, len(result.selected))])
    ax, tuned = _new_axes(ax, 7, 4.2), result.path is not None
    style = {"marker": "o", "markersize": 3} if tuned else {}
    lines = []
    for rank, term in enumerate(ratios):
        colour = _pyplot().get_cmap("tab20")((2 * rank + rank // 10) % 20)
        dashes = "-" if term in result.selected else "--"
        lines += ax.plot(ratios[term], dashes, color=colour, label=_text(term), **style)
    ink = ax.xaxis.label.get_color()
    ax.axhline(1, color=ink, linewidth=0.8)
    lines.append(ax.axvline(result.tau, color=ink, linestyle=":", label=f"τ = {result.tau:.3g}"))
    ax.set(xscale="log", xlabel="τ", ylabel="e-value ÷ reference (selected below 1)")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "235" else "")
    place = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": -(-len(lines) // 18)}
    ax.legend(lines, [line.get_label() for line in lines], frameon=False, **place)
    return ax


def _path_ratios(result: Record, terms: pd.Index) -> pd.DataFrame:
    """By τ and term. If τ was tuned, each τ has its own model; if not, the selected one stays."""
    cloud, path = result._candidates, result.path
    if path is None:
        models = [(tau, result.selected) for tau in result.tau * np.geomspace(1 / 8, 8, 25)]
    else:
        models = list(path["selected"].items())
        ever = [term for term in cloud.terms if any(term in model for _, model in models)]
        terms = terms.union(ever, sort=False)
        if cloud.path is not None:
            return pd.DataFrame(cloud.path, path.index, cloud.terms)[terms].sort_index()
    factors, whole = result.table["tau"][terms] / result.tau, result.options["search"] == "drop-one"
    rows = [
        cloud.ratios([t for t in cloud.terms if whole or t in model], dict(tau * factors))
        for tau, model in models
    ]
    return pd.DataFrame(rows, [tau for tau, _ in models], terms).sort_index()


def plot_validation(
    response: str, scores: pd.DataFrame, predictions: pd.DataFrame, period: Any, station: str | None
) -> Any:
    over = scores.index.name
    period = scores.index[-1] if period is None else period
    if period not in scores.index:
        raise ValueError(f"period must be one of {listing(scores.index)}, but it is {period!r}.")
    figure, axes = _pyplot().subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    bias, mse, density, places = (_new_axes(ax, 0, 0) for ax in axes.flat)
    rows = predictions[predictions[over] == period].dropna(subset=["full", "selected"])
    numeric = scores.index.dtype.kind in "iuf"
    for name, colour in (("full", FULL), ("selected", SELECTED)):
        for ax, measure in ((bias, "bias"), (mse, "mse")):
            periods = scores.index if numeric else scores.index.map(_text)
            ax.plot(periods, scores[f"{measure}_{name}"], "o-", color=colour, label=f"{name} model")
            if numeric:
                ax.locator_params(axis="x", integer=True)
        _density(density, rows[name], color=colour, label=f"{name} model")
    _density(density, rows["observed"], color=REJECTED, linestyle="--", label="observed")
    bias.axhline(0, color=REJECTED, linewidth=0.8)
    bias.set(title="Bias", xlabel=_text(over), ylabel="forecast − observed")
    mse.set(title="Mean squared error", xlabel=_text(over), ylim=(0, None))
    density.set(title=f"Densities in {_text(period)}", xlabel=_text(response))
    places.set_title(f"Selected model's residuals in {_text(period)}")
    _by_station(places, rows, station)
    handles, labels = density.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _density(ax: Any, values: pd.Series, **style: Any) -> None:
    from scipy.stats import gaussian_kde

    if not values.std() > 1e-9 * abs(values.mean()):
        ax.axvline(values.mean(), **style)
        return
    grid = np.linspace(values.min() - values.std(), values.max() + values.std(), 200)
    sample = values.iloc[:: len(values) // 20_000 + 1]
    ax.plot(grid, gaussian_kde(sample)(grid), **style)


def _by_station(ax: Any, rows: pd.DataFrame, station: str | None) -> None:
    carried = list(rows.columns[1 : rows.columns.get_loc("observed")])
    if station is not None and station not in carried:
        raise ValueError(f"station must be a carried column, {listing(carried)}, not {station!r}.")
    lon, lat = _named(carried, _LONGITUDES), _named(carried, _LATITUDES)
    if station is None and lon and lat:
        means = rows.groupby([lon, lat], as_index=False)["residual_selected"].mean()
        x, y, residual = means.to_numpy().T
        reach = abs(residual).max()
        dots = ax.scatter(x, y, 60, residual, cmap="RdBu", vmin=-reach, vmax=reach, ec=REJECTED)
        ax.figure.colorbar(dots, ax=ax, label="observed − forecast")
        ax.set(xlabel=_text(lon), ylabel=_text(lat))
        return
    labels = [name for name in carried if rows[name].dtype.kind != "M"]
    station = station or next(iter(labels), None)
    means = rows.groupby(station or rows.index)["residual_selected"].mean()
    ax.vlines(range(len(means)), 0, means, color=SELECTED)
    ax.plot(means.to_numpy(), "o", color=SELECTED, markersize=3)
    if station and len(means) <= 40:
        ax.set_xticks(range(len(means)), map(_text, means.index), rotation=90, fontsize="x-small")
    ax.set(xlabel=_text(station or "row"), ylabel="observed − forecast")


def _named(names: Any, candidates: tuple[str, ...]) -> str | None:
    return next(
        (name for wanted in candidates for name in names if str(name).lower() == wanted), None
    )
