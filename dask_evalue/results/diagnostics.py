"""`plot("diagnostics")`: what a model has left in its residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from dask_evalue.arrays import Array
from dask_evalue.formula.calendars import year_length
from dask_evalue.formula.clock import Spacing
from dask_evalue.io.variables import calendar_of
from dask_evalue.results.plots import FULL, REJECTED, SELECTED, _new_axes, _pyplot, _text
from dask_evalue.results.record import Record
from dask_evalue.results.residual_sample import sample_residuals

_MOST_DOTS = 5_000
_MOST_LAGS = 30
_MOST_STATIONS = 300
_MOST_TIMES = 5_000
_FEWEST_PAIRS = 10
_BINS = 20
_EARTH_KM = 6371.0


def plot_diagnostics(result: Record, data: Any) -> Any:
    sample, noise = sample_residuals(result, data), result._noise
    rows, label = sample.rows.copy(), "observed − fitted"
    observed, fitted, weight = rows[["observed", "fitted", "weight"]].to_numpy().T
    rows["residual"] = (observed - fitted) * np.sqrt(weight)
    series = rows
    if noise and noise.family != "gaussian":
        # Quantile residuals are partly random, which would hide their correlations.
        with np.errstate(all="ignore"):
            distribution, factor = noise.distribution(fitted, weight)
            series = rows.assign(residual=(observed - fitted) * factor / distribution.std())
        rows["residual"], label = noise.normal_scores(observed, fitted, weight), "quantile residual"
    elif (weight != 1).any():
        label = f"({label}) × √weight"

    panels = [_against_fit, _quantiles]
    if "time" in rows:
        series = series[np.isfinite(series["time"] + series["residual"])]
        by_lag, by_distance = lag_correlations(series), distance_correlations(series)
        panels.append(_against_time)
        panels += [lambda ax, *_: _by_lag(ax, by_lag)] * bool(len(by_lag))
        panels += [lambda ax, *_: _by_distance(ax, by_distance)] * bool(len(by_distance))
    # The record through time is the panel that gains from width.
    layout = {2: [[0, 1]], 3: [[0, 1], [2, 2]], 4: [[0, 1], [2, 3]], 5: [[0, 1], [2, 2], [3, 4]]}
    mosaic = layout[len(panels)]
    size = (9, 0.4 + 3 * len(mosaic))
    figure, axes = _pyplot().subplot_mosaic(mosaic, figsize=size, layout="constrained")
    for number, panel in enumerate(panels):
        panel(_new_axes(axes[number], 0, 0), rows, label)
    share = f"{len(rows):,} of " * (len(rows) < sample.n_rows)
    figure.suptitle(f"Residuals of {_text(result.response)}, in {share}{sample.n_rows:,} rows")
    return figure


def lag_correlations(rows: pd.DataFrame) -> pd.DataFrame:
    """Within stations, by steps of time and never across a gap. The index is named for the step."""
    stations = rows["station"].to_numpy() if "station" in rows else np.zeros(len(rows), np.int64)
    times = rows["stamp" if "stamp" in rows else "time"]
    clock = Spacing.of(times, stations, "stamp" in rows).clock("time", False) if len(rows) else None
    if clock is None:
        return pd.DataFrame()
    steps, ranks = np.round(clock.position(times)).astype(np.int64), pd.factorize(stations)[0]
    keys = pd.Index(ranks * (steps.max() + _MOST_LAGS + 1) + steps)
    if not keys.is_unique:
        return pd.DataFrame()
    centred = (rows["residual"] - rows["residual"].groupby(ranks).transform("mean")).to_numpy()
    found = {}
    for lag in range(1, min(_MOST_LAGS, max(1, len(np.unique(steps)) // 4)) + 1):
        earlier = keys.get_indexer(keys - lag)
        now, before = centred[earlier >= 0], centred[earlier[earlier >= 0]]
        if len(now) >= _FEWEST_PAIRS and (spread := np.sqrt(now @ now * (before @ before))):
            found[lag] = (now @ before / spread, len(now))
    table = pd.DataFrame.from_dict(found, "index", columns=["correlation", "pairs"])
    return table.rename_axis(str(clock))


def distance_correlations(rows: pd.DataFrame) -> pd.DataFrame:
    """For each pair of stations, the kilometres between them and their correlation over time."""
    if "lat" not in rows:
        return pd.DataFrame()
    places = rows.groupby("rank")[["lat", "lon"]].mean().dropna()[:_MOST_STATIONS]
    rows = rows[rows["rank"].isin(places.index)]
    rows = rows[rows["time"].isin(rows["time"].value_counts().index[:_MOST_TIMES])]
    series = rows.pivot_table("residual", "time", "rank").reindex(columns=places.index)
    first, second = np.triu_indices(len(places), 1)
    lat, lon = np.radians(places.to_numpy(float)).T
    half = np.sin((lat[first] - lat[second]) / 2) ** 2
    half += np.cos(lat[first]) * np.cos(lat[second]) * np.sin((lon[first] - lon[second]) / 2) ** 2
    columns = {
        "km": 2 * _EARTH_KM * np.arcsin(np.sqrt(np.minimum(half, 1))),
        "correlation": series.corr(min_periods=_FEWEST_PAIRS).to_numpy()[first, second],
    }
    return pd.DataFrame(columns).dropna()


def _cloud(ax: Any, x: Any, y: Any, bins: int = _BINS) -> None:
    """Some of the points with the furthest, and the means of all of them in bins of equal count."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    shown = np.random.default_rng(0).permutation(len(x))[:_MOST_DOTS]
    shown = np.union1d(shown, np.argsort(-abs(y))[: _MOST_DOTS // 100])
    fade = float(np.clip(15 / np.sqrt(len(shown)), 0.2, 0.8))
    ax.scatter(x[shown], y[shown], 9, SELECTED, alpha=fade, linewidths=0, rasterized=True)
    ax.axhline(0, color=REJECTED, linewidth=0.8)
    if (count := min(bins, len(x) // _FEWEST_PAIRS)) > 1:
        edges = np.quantile(x, np.linspace(0, 1, count + 1)[1:-1])
        means = pd.DataFrame({"x": x, "y": y}).groupby(np.searchsorted(edges, x)).mean()
        ax.plot(means["x"], means["y"], "o-", color=FULL, markersize=3, label="binned mean")


def _against_fit(ax: Any, rows: pd.DataFrame, label: str) -> None:
    _cloud(ax, rows["fitted"], rows["residual"])
    ax.set(title="Against the fit", xlabel="fitted", ylabel=label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)


def _quantiles(ax: Any, rows: pd.DataFrame, label: str) -> None:
    ordered = np.sort(rows["residual"])
    normal = stats.norm.ppf((np.arange(len(ordered)) + 0.5) / len(ordered))
    shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 1000)))
    ax.plot(normal[shown], ordered[shown], ".", color=SELECTED, markersize=4)
    low, high = np.quantile(ordered, [0.25, 0.75])
    slope = (high - low) / (2 * stats.norm.ppf(0.75))
    ax.axline((0, (low + high) / 2), slope=slope, color=REJECTED, linewidth=0.8)
    ax.set(title="Quantiles", xlabel="normal quantile", ylabel=label)


def _against_time(ax: Any, rows: pd.DataFrame, label: str) -> None:
    rows = rows.dropna(subset="time")
    if "stamp" in rows and calendar_of(rows["stamp"]) == "standard":
        _cloud(ax, rows["time"], rows["residual"])  # days since 1970, as Matplotlib counts them
        dates = _pyplot().matplotlib.dates
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        _cloud(ax, _years(rows) if "stamp" in rows else rows["time"], rows["residual"])
        ax.ticklabel_format(axis="x", useOffset=False)
    ax.set(title="Against time", xlabel="date" if "stamp" in rows else "time", ylabel=label)


def _years(rows: pd.DataFrame) -> Array:
    return 1970 + rows["time"].to_numpy() / year_length(calendar_of(rows["stamp"]))


def _by_lag(ax: Any, table: pd.DataFrame) -> None:
    ax.vlines(table.index, 0, table["correlation"], color=SELECTED)
    ax.plot(table["correlation"], "o", color=SELECTED, markersize=3)
    ax.axhline(0, color=REJECTED, linewidth=0.8)
    ax.locator_params(axis="x", integer=True)
    ax.set(title="Correlation by lag", xlabel=f"lag, in steps of {table.index.name}")
    ax.set(ylabel="correlation", xlim=(0, None), ylim=(min(-0.2, ax.get_ylim()[0]), 1))


def _by_distance(ax: Any, pairs: pd.DataFrame) -> None:
    _cloud(ax, pairs["km"], pairs["correlation"])
    ax.set(title="Correlation by distance", xlabel="km between two stations")
    ax.set(ylabel="correlation", xlim=(0, None), ylim=(min(-0.2, ax.get_ylim()[0]), 1))
