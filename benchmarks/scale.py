"""Data larger than the workers' memory. Needs 8 GB in the temporary folder, and Linux."""

import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from designs import as_frame, support
from report import cluster, health, peak_megabytes, processes, race, run_parts, show, timed

import dask_evalue as de

TRUTH = set(range(5))


def generated(n, p, chunks, effect=1.0):
    random = da.random.default_rng(0)
    X = random.standard_normal((n, p), chunks=chunks)
    return X, effect * X[:, :5].sum(axis=1) + random.standard_normal(n, chunks=X.chunks[:1])


@contextmanager
def stored(n, p, chunks):
    with tempfile.TemporaryDirectory() as folder:
        X, y = generated(n, p, chunks)
        paths = [str(Path(folder, name)) for name in "Xy"]
        dask.compute(
            [da.to_zarr(a, path, compute=False) for a, path in zip((X, y), paths, strict=True)]
        )
        yield [zarr.open_array(path, mode="r") for path in paths]


def selecting(X, y, **options):
    def run():
        assert support(de.select_arrays(X, y, **options)) == TRUTH

    return run


@contextmanager
def watched(memory="1GB"):
    """A cluster that reports its memory, and fails if a worker spilled or was restarted."""
    with cluster(2, memory) as client:
        before = health(client)
        yield client
        after = health(client)
    print(f"peak worker memory {after['peak MB'].max():.0f} MB")
    assert list(after["pid"]) == list(before["pid"]) and not after["spilled"].any()


def store():
    """4 GB of zarr (10,000,000 × 50) on two workers of 900 MB"""
    with stored(10_000_000, 50, (100_000, 50)) as (X, y), watched("900MB"):
        race(
            3,
            default=selecting(X, y),
            normal=selecting(X, y, bootstrap="normal"),
            sum=lambda: da.from_zarr(X).sum().compute(),
        )


def workers():
    """gamma weights on 2,000,000 × 20; one worker and two take turns, on new clusters"""

    def control():
        """Arithmetic alone, with nothing to read or pass on: what the machine allows."""
        da.random.default_rng(0).standard_gamma(2, 2**28, chunks=2**22).sum().compute()

    def seconds(count):
        with cluster(count):
            de.select_arrays(*(zarr.array(a[:1000]) for a in (X, y)))  # the workers import zarr
            runs = {"ours": selecting(X, y, bootstrap="gamma"), "control": control}
            return {(name, count): timed(run)[0] for name, run in runs.items()}

    with stored(2_000_000, 20, (100_000, 20)) as (X, y):
        rounds = pd.DataFrame([seconds(1) | seconds(2) for _ in range(12)])
    table = pd.concat([rounds, rounds.agg(["min", "mean"])])
    show(table.assign(**{name: table[name, 1] / table[name, 2] for name in ("ours", "control")}))


def billion():
    """1,000,000,000 generated rows of 10 predictors through blb; each true |t| is near 10"""
    X, y = generated(10**9, 10, (500_000, 10), effect=10 / 10**4.5)
    with watched():
        race(1, blb=selecting(X, y, bootstrap="blb"), sum=lambda: dask.compute(X.sum(), y.sum()))


def wide():
    """2,000 rows × 100,000 columns of zarr on two workers of 1 GB"""
    with stored(2000, 100_000, (2000, 1000)) as (X, y), watched():
        race(1, default=selecting(X, y), sum=lambda: da.from_zarr(X).sum().compute())


def graph():
    """one pass over 100,000 chunks of a Dask array, on two workers"""

    def spent(dask_scheduler):
        tasks = sum(own.state_counts["memory"] for own in dask_scheduler.task_prefixes.values())
        return np.array([time.thread_time(), tasks])

    X, y = generated(10**6, 5, (10, 5))
    with cluster(2, "2GB") as client, dask.config.set({"evalue.cache-size": "0B"}):
        before, seconds = client.run_on_scheduler(spent), timed(selecting(X, y))[0]
        scheduling, tasks = client.run_on_scheduler(spent) - before
    print(
        f"{tasks / 1e5:.4f} tasks a chunk; {scheduling:.1f} s of the scheduler's in {seconds:.0f} s"
    )


def _part(seed, n_groups, n_rows):
    random = np.random.default_rng(seed)
    X, groups = random.standard_normal((n_rows, 10)), random.integers(n_groups, size=n_rows)
    effects = np.random.default_rng(0).standard_normal((2, n_groups))[:, groups]
    y = X[:, :5].sum(axis=1) + effects[0] + 0.5 * effects[1] * X[:, 0]
    return as_frame(X, y=y + random.standard_normal(n_rows), g=groups)


def _select_in_groups(random):
    import dask.dataframe as dd

    data = dd.from_map(_part, range(1, 33), n_groups=1_000_000, n_rows=250_000)
    seconds, result = timed(lambda: de.select(f"y ~ . + {random}", data))
    assert support(result) == TRUTH
    return {"groups": result.n_units, "seconds": seconds, "peak MB": peak_megabytes()}


def million_groups():
    """8,000,000 unsorted rows in a million groups, on two threads; the worst of three runs"""

    def in_new_process(random):
        with processes(1, reuse_memory=False) as process:
            return process.submit(_select_in_groups, random).result()

    rows = {
        random: pd.DataFrame([in_new_process(random) for _ in range(3)]).max()
        for random in ("(1 | g)", "(1 + x0 | g)")
    }
    print(pd.DataFrame(rows).T.round().astype(int))


def write_archive(path, n_stations, n_days, gaps=0.1):
    random, shape = (
        da.random.default_rng(0),
        {"size": (n_stations, n_days), "chunks": (100, n_days)},
    )
    fields = {f"x{j}": random.standard_normal(**shape) for j in range(10)}
    y = 0.2 * sum(fields[f"x{j}"] for j in TRUTH) + random.standard_normal(**shape)
    fields["y"] = da.where(random.random(**shape) < gaps, np.nan, y)
    coords = {"station": range(n_stations), "time": pd.date_range("2000", periods=n_days)}
    places = np.random.default_rng(0).uniform(-60, 60, (2, n_stations))
    coords |= {"lat": ("station", places[0]), "lon": ("station", places[1])}
    archive = xr.Dataset({k: (("station", "time"), v) for k, v in fields.items()}, coords)
    archive.to_zarr(path, consolidated=False)


def dependence():
    """5,000 stations × 3,650 days × 10 predictors, with its axes and without"""

    def contenders(data):
        independent = {"time": None, "space": None}
        return {
            "default": lambda: de.select("y ~ .", data),
            "independent": lambda: de.select("y ~ .", data, **independent),
        }

    with tempfile.TemporaryDirectory() as folder:
        for stations, gaps in ((1000, 0.1), (5000, 0.1)):
            print(f"{stations:,} stations, {gaps:.0%} gaps, in zarr")
            write_archive(path := Path(folder, f"{stations}-{gaps}.zarr"), stations, 3650, gaps)
            with watched():
                race(5, **contenders(path))


if __name__ == "__main__":
    parts = store, workers, billion, wide, graph, million_groups, dependence
    run_parts(__doc__, *parts)
