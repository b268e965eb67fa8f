"""`select_each`, beside a loop of abess or a floor from the same run. Times are medians."""

import tempfile
from pathlib import Path

import abess
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from report import cluster, health, processes, race, run_parts, show, timed

import dask_evalue as de

BOTH = ("station", "time")
LOOPED = 100  # stations that abess is timed on


def daily(n_stations, binary=False, chunks=(100, 3650)):
    """Ten predictors, five of them true. A numeric response has 10% gaps."""
    random, shape = da.random.default_rng(0), {"size": (n_stations, 3650), "chunks": chunks}
    fields = {f"x{j}": random.standard_normal(**shape) for j in range(10)}
    eta = 0.2 * sum(fields[f"x{j}"] for j in range(5))
    y = da.where(random.random(**shape) < 0.1, np.nan, eta + random.standard_normal(**shape))
    fields["y"] = 1.0 * (eta > random.logistic(**shape)) if binary else y
    time = pd.date_range("2000", periods=3650)
    return xr.Dataset({name: (BOTH, values) for name, values in fields.items()}, {"time": time})


def monthly(n_cells):
    """Eight indices that all the cells share, three of them true."""
    X, random = np.random.default_rng(0).normal(size=(8, 600)), da.random.default_rng(0)
    y = random.standard_normal((n_cells, 600), chunks=(2000, 600))
    y += random.normal(0, 0.3, (n_cells, 3), chunks=(2000, 3)).map_blocks(
        np.dot, X[:3], chunks=y.chunks
    )
    indices = {f"x{j}": ("time", x) for j, x in enumerate(X)}
    time = pd.date_range("1970", periods=600, freq="MS")
    return xr.Dataset(indices | {"y": (BOTH, y)}, {"time": time})


def each(data, **options):
    return de.select_each("y ~ .", data, by="station", **options).compute()


def _abess_seconds(model, cube):
    def fit(rows):
        rows = rows[~np.isnan(rows[:, -1])]
        model().fit(rows[:, :-1], rows[:, -1])

    fit(cube[0])
    return timed(lambda: [fit(rows) for rows in cube])[0]


def beside_abess(data, model, rounds=3, **options):
    """abess has a process of its own, with a warm allocator."""
    data, count = data.compute(), data.sizes["station"]
    cube = data.isel(station=slice(LOOPED)).to_dataarray().transpose(*BOTH, "variable").values
    with processes(1) as process:
        runs = [
            {
                "ours": timed(lambda: each(data, **options))[0] / count,
                "abess": process.submit(_abess_seconds, model, cube.copy()).result() / LOOPED,
            }
            for _ in range(rounds)
        ]
    times = pd.DataFrame(runs).median()
    show(pd.DataFrame({"ms a station": 1e3 * times, "ratio to ours": times / times["ours"]}))


def stations():
    """2,000 stations × 3,650 days × 10 predictors with gaps, in memory"""
    beside_abess(daily(2000), abess.LinearRegression)


def wet_days():
    """logistic, 1,000 stations × 3,650 days × 10 predictors, in memory"""
    beside_abess(daily(1000, binary=True), abess.LogisticRegression, family="binomial")


def grid():
    """100,000 cells × 600 months × 8 shared indices, in memory"""
    beside_abess(monthly(100_000), abess.LinearRegression, rounds=1)


def chunked_by_time():
    """5.6 GB of zarr on two workers of 700 MB"""
    with tempfile.TemporaryDirectory() as folder:
        paths = {"by time": Path(folder, "time.zarr"), "by station": Path(folder, "station.zarr")}
        for path, chunks in zip(paths.values(), [(17_500, 30), (100, 3650)], strict=True):
            daily(17_500, chunks=chunks).to_zarr(path, consolidated=False)
        with cluster(2, "700MB") as client:
            each(daily(400))  # so that neither pays for the workers' imports
            before = health(client)
            race(1, **{name: lambda path=path: each(path) for name, path in paths.items()})
            show(health(client).assign(restarted=lambda now: ~now["pid"].isin(before["pid"])))


def million():
    """100,000 cells and a million, generated, and their maps written to zarr, on two workers"""
    rows = {}
    for count in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder, cluster(2) as client:

            def run(count=count, folder=folder):
                maps = de.select_each("y ~ .", monthly(count), by="station")
                maps.to_zarr(Path(folder, "maps.zarr"), consolidated=False)

            seconds = timed(run)[0]
            rows[count] = seconds, 1e3 * seconds / count, health(client)["peak MB"].max()
    show(pd.DataFrame(rows, ["seconds", "ms a cell", "a worker's peak MB"]).T)


if __name__ == "__main__":
    run_parts(__doc__, stations, wet_days, grid, chunked_by_time, million)
