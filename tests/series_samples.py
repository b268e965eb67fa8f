"""Stations with an annual cycle and gaps, and the formula's transforms in plain xarray."""

import numpy as np
import pandas as pd
import xarray as xr
from table_rows import evaluate

from dask_evalue.execution.runner import Runner
from dask_evalue.io.table import POSITION
from dask_evalue.options import check_options
from dask_evalue.workflows.setup import open_and_bind


def stations(n_times=60, n_stations=3, freq="MS", calendar="standard", seed=0, missing=0.0):
    """`y` follows last step's `x` and the `index` of two steps ago."""
    rng = np.random.default_rng(seed)
    time = xr.date_range("1999-03-01", periods=n_times, freq=freq, calendar=calendar)
    coords = {"station": [f"s{i}" for i in range(n_stations)], "time": time}
    data = xr.Dataset(coords=coords)
    season = np.cos(data.time.dt.month * np.pi / 6)

    def noise():
        return xr.DataArray(rng.normal(size=(n_stations, n_times)), coords)

    data["index"] = noise()[0].drop_vars("station") + season
    data["x"] = noise() + season * xr.DataArray(np.arange(n_stations) + 2.0, dims="station")
    data["z"] = noise()
    data["y"] = (lag(data.x, 1) + lag(data["index"], 2)).fillna(0) + noise() + season
    data["x"] = data.x.where(rng.random(data.x.shape) >= missing)
    return data


def lag(x, k):
    return x.shift(time=k)


def running_mean(x, k):
    return x.rolling(time=k).mean()


def cycle(x, base=None):
    years = x.time.dt.year
    rows = x if base is None else x.where((base[0] <= years) & (years <= base[1]))
    return rows.groupby("time.month").mean()


def anomaly(x, base=None):
    return (x.groupby("time.month") - cycle(x, base)).drop_vars("month")


def long(dataset):
    return dataset.to_dataframe(["station", "time"]).reset_index()


def computed(calls, data, **options):
    """The columns that `calls` make, in the order of the rows."""
    with Runner() as runner:
        formula = f"y ~ {' + '.join(calls)}"
        table, _ = open_and_bind(formula, data, check_options(options), runner)
        partitions = table.partitions(["y", *calls])
        rows = pd.concat(map(pd.DataFrame, evaluate(partitions.nodes, partitions.graph)))
    return (rows.sort_values(POSITION) if POSITION in rows else rows)[list(calls)]
