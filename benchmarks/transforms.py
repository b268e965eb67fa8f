"""Lags and anomalies in a formula, against the same columns stored ready-made.

The archive is larger than the workers' memory. It needs 3 GB in the temporary folder, and Linux.
"""

import tempfile
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from report import arguments, cluster, health, show, timed

import dask_evalue as de

MONTHS = 1200
WORKERS, WORKER_MEGABYTES = 2, 500
STORED = ("y", "a", "b", "c", "d", "e")
CHUNK_VALUES = 240_000


def anomaly(x):
    by_month = x.reshape(len(x), -1, 12)
    return (by_month - by_month.mean(axis=1, keepdims=True)).reshape(x.shape)


def lag(x, k):
    return np.pad(x, ((0, 0), (k, 0)), constant_values=np.nan)[:, : x.shape[1]]


TERMS = {
    "anomaly(y)": ("y", anomaly),
    **{f"lag(anomaly(a), {k})": ("a", lambda x, k=k: lag(anomaly(x), k)) for k in range(3)},
    "lag(anomaly(b), 1)": ("b", lambda x: lag(anomaly(x), 1)),
    "anomaly(c)": ("c", anomaly),
    "running_mean(d, 3)": ("d", lambda x: (x + lag(x, 1) + lag(x, 2)) / 3),
    "lag(e, 12)": ("e", lambda x: lag(x, 12)),
}


def write(folder, n_stations, chunks):
    """The archive, and beside it a column for each term, computed in plain NumPy."""
    random, shape = da.random.default_rng(0), (n_stations, MONTHS)
    season = np.cos(np.arange(MONTHS) * np.pi / 6)
    rows = (2000, MONTHS)
    raw = {name: random.standard_normal(shape, chunks=rows) + season for name in STORED}
    raw["y"] += raw["a"].map_blocks(lambda x: np.nan_to_num(lag(x, 1)), dtype=float)
    made = {
        f"t{i}": raw[name].map_blocks(make, dtype=float)
        for i, (name, make) in enumerate(TERMS.values())
    }
    coords = {"time": pd.date_range("1900", periods=MONTHS, freq="MS")}
    for name, arrays in {"archive": raw, "ready": made}.items():
        path = folder / f"{name}.zarr"
        xr.Dataset(coords=coords).to_zarr(path, consolidated=False)
        for column, array in arrays.items():  # one at a time, to keep this process small
            one = xr.Dataset({column: (("station", "time"), array.rechunk(chunks))})
            one.to_zarr(path, mode="a", consolidated=False)


def compare(folder):
    response, *terms = TERMS
    formulas = {
        "ready": f"t0 ~ {' + '.join(f't{i}' for i in range(1, len(TERMS)))}",
        "archive": f"{response} ~ {' + '.join(terms)}",
    }
    with cluster(WORKERS, f"{WORKER_MEGABYTES}MB") as client:
        warm = xr.open_zarr(folder / "archive.zarr", consolidated=False).isel(station=[0, 1])
        de.select(formulas["archive"], warm.chunk(station=1))  # the workers' imports
        before, seconds, coef = health(client), {}, {}
        for name, formula in formulas.items():
            seconds[name], result = timed(
                lambda f=formula, n=name: de.select(f, folder / f"{n}.zarr")
            )
            coef[name] = result.full.coef.to_numpy()
        after = health(client)
    np.testing.assert_allclose(coef["archive"], coef["ready"], atol=1e-9)
    assert list(after["pid"]) == list(before["pid"]), "a worker was restarted"
    return {
        "ready-made, s": seconds["ready"],
        "in the formula, s": seconds["archive"],
        "ratio": seconds["archive"] / seconds["ready"],
        "peak worker MB": after["peak MB"].max(),
    }


def main():
    n_stations = arguments(__doc__, megabytes=1200).megabytes * 10**6 // (8 * MONTHS * len(STORED))
    layouts = {
        "by station": (CHUNK_VALUES // MONTHS, MONTHS),
        "by time": (n_stations, max(1, CHUNK_VALUES // n_stations)),
        "by both": (CHUNK_VALUES // 120, 120),
    }
    print(
        f"{n_stations:,} stations by {MONTHS:,} months; {WORKERS} workers of {WORKER_MEGABYTES} MB"
    )
    found = {}
    for name, chunks in layouts.items():
        with (
            tempfile.TemporaryDirectory() as folder,
            dask.config.set({"evalue.block-size": "16MiB"}),
        ):
            write(Path(folder), n_stations, chunks)
            found[name] = compare(Path(folder))
    show(pd.DataFrame(found).T)


if __name__ == "__main__":
    main()
