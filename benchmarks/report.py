"""Timing, and tables on standard output."""

import argparse
import multiprocessing
import os
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from unittest import mock

import dask
import pandas as pd
from threadpoolctl import threadpool_limits

import dask_evalue as de


def arguments(description, **defaults):
    """A flag for each default. Simulations meet boundary fits by design, so warnings are off."""
    parser = argparse.ArgumentParser(description=description)
    for name, default in defaults.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=type(default), default=default)
    warnings.simplefilter("ignore", de.EValueWarning)
    return parser.parse_args()


def run_parts(description, *parts):
    """Run the parts named by --only, or all of them."""
    only = arguments(description, only="").only
    for part in parts:
        if not only or part.__name__ in only.split(","):
            print(f"\n## {part.__name__}: {part.__doc__}", flush=True)
            part()


def timed(function, clock=time.perf_counter):
    start = clock()
    value = function()
    return clock() - start, value


def race(repeats, **contenders):
    """Each contender's median time. They take turns, so that the machine's moods hit all alike."""
    rounds = [{name: timed(run)[0] for name, run in contenders.items()} for _ in range(repeats)]
    best = pd.DataFrame(rounds).median()
    show(pd.DataFrame({"seconds": best, f"ratio to {best.index[-1]}": best / best.iloc[-1]}))
    return best


def show(table):
    print(table.to_string(float_format="{:.3g}".format), flush=True)


@contextmanager
def processes(count, reuse_memory=True):
    """New processes. Unless glibc reuses memory, abess spends most of its time on page faults."""
    settings = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
    with (
        mock.patch.dict(os.environ, settings if reuse_memory else {}),
        ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool,
    ):
        yield pool


def simulate(description, parts, **defaults):
    """Print the mean scores of each function of (case, seed) in `parts`, for each of its cases."""
    given = arguments(description, processes=2, only="", **defaults)
    seeds = range(given.first_seed, given.first_seed + given.runs)
    shares = [seeds[index :: given.processes] for index in range(given.processes)]
    print("Percentages ± their Monte Carlo error")
    with processes(given.processes) as pool:
        for function, cases in parts.items():
            for case in (
                case for case in cases if re.search(given.only, f"{function.__name__} {case}")
            ):
                scores = 100 * pd.concat(pool.map(partial(_on_one_core, function, case), shares))
                means = (
                    f"{name} {own.mean():.1f} ± {own.sem():.1f}" for name, own in scores.items()
                )
                print(f"{function.__name__}, {case}:", " | ".join(means), flush=True)


def _on_one_core(function, case, seeds):
    warnings.simplefilter("ignore")
    with threadpool_limits(1), dask.config.set(scheduler="sync"):
        return pd.DataFrame([function(case, seed) for seed in seeds], dtype=float)


@contextmanager
def cluster(workers, memory="1GB"):
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=memory, **loopback) as c,
        Client(c) as client,
    ):
        client.run(lambda: de.select and None)  # imports are no part of any timing
        yield client


def health(client):
    """Each worker's process id, peak resident megabytes, and count of spilled results."""

    def inspect(dask_worker):
        import os

        spilled = dask_worker.data.cumulative_metrics.get(("disk-write", "count"), 0)
        return os.getpid(), peak_megabytes(), spilled

    rows = client.run(inspect).values()
    return pd.DataFrame(rows, columns=["pid", "peak MB", "spilled"]).sort_values("pid")


def peak_megabytes():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1000
