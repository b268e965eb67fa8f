"""Run as a script: make calls in a new process, and print what each has changed in it.

python process_state.py threads|processes|in-process FOLDER
"""

import copy
import json
import resource
import signal
import sys
import threading
import warnings
from contextlib import ExitStack
from pathlib import Path

import dask.config
import distributed  # every computation of Dask's imports it, and it brings its own defaults
import numpy as np
import pandas as pd
import scipy.linalg  # noqa: F401  (so that its BLAS is there to be counted)
import threadpoolctl


def page_faults(rounds=50):
    """Of each round of temporaries: none where freed memory is reused, and hundreds otherwise."""
    for counted in (False, True):
        start = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for _ in range(rounds if counted else 3):
            np.ones(2**17).sum()
    return (resource.getrusage(resource.RUSAGE_SELF).ru_minflt - start) / rounds


def wait_for_the_allocator():
    for thread in threading.enumerate():
        if thread.name == "evalue-allocator":
            thread.join()


def state():
    wait_for_the_allocator()
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return {
        "allocator": page_faults() < 64,
        "BLAS threads": {library["filepath"]: library["num_threads"] for library in libraries},
        "signals": (
            {number: signal.getsignal(number) for number in signal.valid_signals()},
            signal.pthread_sigmask(signal.SIG_BLOCK, []),
        ),
        "warning filters": (list(warnings.filters), warnings.showwarning),
        "Dask's configuration": copy.deepcopy((dask.config.config, dask.config.defaults)),
        "NumPy": (np.geterr(), np.get_printoptions(), np.random.get_state()[1].tobytes()),
    }


class FailingLoss:
    def loss(self, y, eta):
        raise ZeroDivisionError

    gradient = hessian = loss


def calls(folder):
    """Yields after each step. Their order has each make its lazy imports for the first time."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.normal(size=(300, 2)), columns=["a", "b"])
    rows = rows.assign(y=random.poisson(np.exp(rows["a"])), site=np.arange(300) % 2)

    import dask_evalue as de

    select = de.select
    yield "import"
    select("y ~ a + b", rows)
    yield "first call"
    try:
        select("y ~ a + b", rows, family=FailingLoss())
    except ZeroDivisionError:
        yield "error"
    if (saved := folder / "result.zarr").exists():
        de.load(saved).predict(rows)
    else:
        select("y ~ a + b", rows, family="poisson").save(saved)
    yield "statsmodels"
    de.select_each("y ~ a + b", rows, by="site")
    yield "select_each"
    de.load(saved).plot()
    yield "plot"


def main(place, folder):
    # A caller's own choices, none of them a default.
    warnings.simplefilter("ignore", UserWarning)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    threadpoolctl.threadpool_limits(2)
    dask.config.set({"evalue.cache-size": "64MiB"})

    with ExitStack() as stack:
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
        if place != "threads":  # its nanny leaves a variable in this process's environment
            cluster = stack.enter_context(distributed.LocalCluster(n_workers=1, **loopback))
            if place == "in-process":
                cluster = distributed.LocalCluster(n_workers=1, processes=False, **loopback)
                stack.enter_context(cluster)
            stack.enter_context(distributed.Client(cluster))
        changes, before = {}, state()
        assert before["allocator"] or sys.platform != "linux"
        for step in calls(Path(folder)):
            after = state()
            changes[step], before = [name for name in after if after[name] != before[name]], after
    print(json.dumps(changes))


if __name__ == "__main__":
    main(*sys.argv[1:])
