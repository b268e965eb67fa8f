"""What runs where, and how often the data are read."""

from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
import threadpoolctl
import zarr
from distributed import get_task_stream
from samples import TRUE, arrays, assert_same, binary, frame, grouped
from waiting import until

import dask_evalue as de
from dask_evalue.execution import runner
from dask_evalue.execution.process import tuned_process


def passes(X, y, **options):
    """How often each block is read when none is kept, and the result."""
    reads = Counter()

    def counted(block, block_id=None):
        reads[block_id] += 1
        return block

    lazy = da.from_array(X, (len(X) // 4, -1)).map_blocks(counted, meta=X[:0])
    with dask.config.set({"evalue.cache-size": 0, "scheduler": "sync"}):
        result = de.select_arrays(lazy, y, **options)
    (count,) = set(reads.values())
    return count, result


@pytest.mark.parametrize(("bootstrap", "most"), [("normal", 2), ("gamma", 2), ("blb", 1)])
def test_passes_of_a_linear_selection(bootstrap, most):
    count, result = passes(*arrays(4000), bootstrap=bootstrap)
    assert count == most and result.selected == TRUE
    assert passes(*arrays(4000), bootstrap=bootstrap, tau=[2, 4, 8])[0] == most


@pytest.fixture
def sliced(monkeypatch):
    """Even a small block is worth sharing among tasks."""
    monkeypatch.setattr(runner, "_WORTH_A_SLICE", 1e-9)


@pytest.mark.parametrize("bootstrap", ["normal", "gamma", "moon", "sdb"])
def test_a_zarr_array_is_read_twice(bootstrap, sliced):
    """Dask shares a chunk of its own among tasks, but nothing does so for a store."""
    X, y = arrays(4000)
    reads = Counter()

    class Counting(zarr.storage.MemoryStore):
        async def get(self, key, *arguments, **options):
            reads[key] += 1
            return await super().get(key, *arguments, **options)

    stored = zarr.create_array(Counting(), data=X, chunks=(500, X.shape[1]))
    reads.clear()
    with dask.config.set({"evalue.cache-size": 0, "evalue.block-size": 1, "num_workers": 2}):
        assert de.select_arrays(stored, y, bootstrap=bootstrap).selected == TRUE
    assert list(reads.values()) == [2] * 8


def test_a_glm_takes_a_pass_a_step_and_fewer_from_the_subsets_fit():
    X, y = binary(40_000)
    cold, result = passes(X, y, family="binomial", bootstrap="normal")
    assert cold == result.full.n_iterations + result.fit.n_iterations + 4
    assert result.fit.n_iterations < result.full.n_iterations
    assert passes(X, y, family="binomial", bootstrap="blb")[0] <= cold - 3


JOBS = {
    "gamma": lambda **o: de.select("y ~ .", dd.from_pandas(frame(), 3), **o),
    "projection": lambda **o: de.select_arrays(*arrays(), depth="projection", n_resamples=99, **o),
    "blb": lambda **o: de.select_arrays(*binary(3000), family="binomial", bootstrap="blb", **o),
    "refit": lambda **o: de.select_arrays(*arrays(2000), refit=True, n_resamples=50, **o),
    "mixed": lambda **o: de.select("y ~ . + (1 | g)", dd.from_pandas(grouped(), 3), **o),
    "wide": lambda **o: de.select_arrays(*arrays(100, 2500), **o),
}


@pytest.mark.parametrize("job", JOBS)
def test_schedulers_and_worker_counts_agree(client, job):
    expected = JOBS[job]()
    assert_same(JOBS[job](client=client), expected)
    for settings in ({"scheduler": "sync"}, {"scheduler": "threads", "num_workers": 7}):
        with dask.config.set(settings):
            assert_same(JOBS[job](), expected)


def test_the_current_client_is_used_and_tasks_spread_over_its_workers(client):
    X, y = arrays(4000, 20)
    with client.as_current(), get_task_stream(client) as stream:
        de.select_arrays(da.from_array(X, (500, 20)), y, bootstrap="gamma", depth="projection")
    workers = defaultdict(set)
    for task in stream.data:
        workers[dask.utils.key_split(task["key"])].add(task["worker"])
    assert [len(workers[name]) for name in ("moments", "replicates", "depths")] == [2, 2, 2]


@pytest.mark.parametrize("cache", [0, "1MiB"])
@pytest.mark.parametrize("bootstrap", ["gamma", "moon", "sdb"])
def test_a_few_long_blocks_are_shared_among_tasks(client, request, bootstrap, cache):
    X, y = arrays(2002)
    y[:500] = np.nan  # one block is empty, and the last has fewer rows than slices
    run = partial(de.select_arrays, da.from_array(X, (500, -1)), y, bootstrap=bootstrap)
    with dask.config.set({"evalue.cache-size": cache}):
        whole = run()
        request.getfixturevalue("sliced")
        with get_task_stream(client) as stream:
            assert_same(run(client=client), whole)
    names = Counter(dask.utils.key_split(task["key"]) for task in stream.data)
    assert names["replicates"] == 5 * 7


def test_sums_by_group_are_merged_two_at_a_time():
    widest = Counter()

    def watching(graph, keys, **_):
        for key, task in graph.items():
            name = dask.utils.key_split(key)
            if name.startswith("merge-"):
                stage = name.removeprefix("merge-")
                widest[stage] = max(widest[stage], len(task.dependencies))
        return dask.get(graph, keys)

    data, options = grouped(), {"groups": "g", "bootstrap": "gamma"}
    with dask.config.set(scheduler=watching):
        result = de.select("y ~ . + (1 | g)", dd.from_pandas(data, 7), **options)
    assert_same(result, de.select("y ~ . + (1 | g)", data, **options))
    assert [widest[stage] for stage in ("moments", "cross-products", "scores")] == [4, 2, 2]


def blas_threads():
    return {p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"}


def test_the_blas_limit_is_lifted_when_another_thread_finishes_last():
    before, first, second = blas_threads(), tuned_process(), tuned_process()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert other.submit(blas_threads).result() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert one.submit(blas_threads).result() == blas_threads() == before


def test_tasks_have_one_blas_thread_and_the_limit_is_lifted_after():
    seen = set()

    def depth(points, reference):
        seen.update(blas_threads())
        return 1 / (1 + np.sum((points - reference.mean(axis=0)) ** 2, axis=1))

    with threadpoolctl.threadpool_limits(2):
        de.select_arrays(*arrays(p=3), depth=depth, tau=3)
        assert (seen, blas_threads()) == ({1}, {2})


def test_the_graph_has_a_few_tasks_a_chunk():
    def count(graph, keys, **_):
        raise StopIteration(len(graph))

    X, y = da.ones((10**8, 10), chunks=(10**5, 10)), da.ones(10**8, chunks=10**5)
    with dask.config.set(scheduler=count), pytest.raises(StopIteration) as stop:
        de.select_arrays(X, y, bootstrap="blb")
    assert stop.value.value < 4 * 1000


@pytest.mark.slow
def test_fifty_selections_leave_nothing_behind(client):
    def resident():
        import gc

        import psutil

        gc.collect()
        return psutil.Process().memory_info().rss

    def idle():
        return not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    def job(seed):
        X, y = arrays(20_000, seed=seed)  # 1.4 MB, so that fifty kept would show
        bootstrap = ["normal", "blb"][seed % 2]
        lazy = da.from_array(X, (10_000, 8))
        return de.select_arrays(lazy, y, client=client, bootstrap=bootstrap, n_resamples=100)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(job, range(8)))
        until(idle)
        before = sum(client.run(resident).values())
        results = list(pool.map(job, range(50)))
    assert all(set(TRUE) <= set(result.selected) for result in results)
    assert_same(results[7], job(7))
    until(idle)
    until(lambda: not any(client.run(lambda dask_worker: len(dask_worker.data)).values()))
    assert sum(client.run(resident).values()) - before < 25e6


def test_an_error_on_a_worker_reaches_the_caller_and_spares_the_client(client):
    X, y = arrays()
    with pytest.raises(ValueError, match="one finite number"):
        de.select_arrays(X, y, depth=lambda points, reference: 0, tau=3, client=client)
    assert de.select_arrays(X, y, client=client).selected == TRUE


@pytest.mark.parametrize("on_cluster", [False, True])
def test_progress_is_shown_by_stage_on_standard_error(client, capsys, on_cluster):
    lazy = dd.from_pandas(frame(), 4)
    de.select("y ~ .", lazy, progress=True, client=client if on_cluster else None)
    shown = capsys.readouterr()
    assert not shown.out and all(s in shown.err for s in ("moments", "replicates", "depths"))
