"""A call leaves its caller's process as it found it."""

import json
import os
import platform
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import process_state
import pytest
from distributed import Client, LocalCluster
from samples import binary

import dask_evalue as de
from dask_evalue.execution import allocator
from dask_evalue.execution.process import run_tuned
from dask_evalue.warning_filters import filters_kept

STEPS = ["import", "first call", "error", "statsmodels", "select_each", "plot"]


@pytest.mark.parametrize(
    ("place", "loads_a_result"),
    [
        ("threads", True),
        *(pytest.param(p, False, marks=pytest.mark.slow) for p in ("processes", "in-process")),
    ],
)
def test_calls_change_nothing_in_a_new_process(place, loads_a_result, tmp_path):
    if loads_a_result:  # so that a prediction, not a selection, is first to import statsmodels
        X, y = binary()
        names = ["a", "b"]
        de.select_arrays(X[:, :2], y, names=names, family="binomial").save(tmp_path / "result.zarr")
    # The clusters of other tests have left their nannies' settings here.
    env = {name: text for name, text in os.environ.items() if not name.startswith("MALLOC_")}
    command = [sys.executable, process_state.__file__, place, tmp_path]
    run = subprocess.run(command, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == {step: [] for step in STEPS}


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")
@pytest.mark.parametrize("retitled", [False, True])
@pytest.mark.slow
def test_a_worker_reuses_memory_for_our_tasks_only(retitled):
    def during_and_after():
        with pytest.MonkeyPatch.context() as patch:
            if retitled:  # as by setproctitle
                patch.setattr(allocator, "_first_environment", dict)
            during = run_tuned(process_state.page_faults)
        process_state.wait_for_the_allocator()
        return during, process_state.page_faults()

    # A new worker, since the gaps in a used heap are reused whatever the settings.
    with (
        LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        during, after = client.submit(during_and_after).result()
    assert during < 64 < after


def test_filters_are_put_back_by_the_last_of_two_overlapping_calls():
    before, first, second = list(warnings.filters), filters_kept(), filters_kept()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        warnings.simplefilter("always", BytesWarning)
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        other.submit(second.__exit__, None, None, None).result()
    assert warnings.filters == before


def test_filters_are_put_back_after_tasks_that_interleave():
    before, one, other = list(warnings.filters), *(warnings.catch_warnings() for _ in range(2))
    with filters_kept():
        one.__enter__()
        warnings.simplefilter("ignore")
        other.__enter__()
        one.__exit__(None, None, None)
        other.__exit__(None, None, None)
    assert warnings.filters == before
