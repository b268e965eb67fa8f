"""What saves reading and scheduling at scale changes no answer."""

from unittest import mock

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose
from samples import assert_same
from weather import archive

import dask_evalue as de
from dask_evalue.execution import plan
from dask_evalue.selection import thresholds

N = thresholds.LONG * thresholds.SAMPLE


@pytest.fixture(scope="module")
def long():
    random = np.random.default_rng(0)
    X = random.normal(size=(N, 3))
    return X, 0.03 * X[:, 0] + (1 + abs(X[:, 1])) * random.normal(size=N)


def counted(X, reads):
    def read(block):
        reads.append(len(block))
        return block

    return da.from_array(X, (100_000, -1)).map_blocks(read, meta=X[:0])


def test_long_data_are_read_once_whatever_their_source(long):
    (X, y), reads = long, []
    with dask.config.set({"evalue.cache-size": "0B"}):
        result = de.select_arrays(counted(X, reads), y)
    exact = de.select_arrays(X, y, bootstrap="normal")
    assert sum(reads) == N and result.selected == exact.selected == ["x0"]
    assert (result.full.cov_type, exact.full.cov_type) == ("HC1 from subsets", "HC1")
    assert_allclose(result.full.coef, exact.full.coef, rtol=1e-9)
    assert_allclose(result.full.stderr, exact.full.stderr, rtol=0.03)
    uncounted = dd.from_pandas(pd.DataFrame(X).add_prefix("x").assign(y=y), 3).map_partitions(
        lambda p: p
    )
    assert_same(de.select("y ~ .", uncounted), result)


@pytest.mark.parametrize("fault", ["outlier", "rare", "heavy tail", "collinear"])
def test_a_sample_that_cannot_stand_for_the_rows_is_not_used(long, fault):
    X, y = (values.copy() for values in long)
    if fault == "outlier":
        X[7, 2], y[7] = 60, 150
    elif fault == "rare":
        X[:, 2] = np.arange(N) % 2000 == 0
    elif fault == "heavy tail":
        y *= np.random.default_rng(1).standard_t(2.5, N)
    else:
        X[:, 2] = X[:, 1] + 1e-3 * X[:, 2]
    with mock.patch("dask_evalue.workflows.setup.warn"):
        assert de.select_arrays(X, y).full.cov_type in ("HC1", "HC2")


@pytest.fixture(scope="module")
def network():
    data = archive(stations=360, steps=2000, means=0.2)
    random = np.random.default_rng(0)
    data["w"] = data.y.dims, random.uniform(0.5, 2, data.y.shape)
    data["y"] = data.y.where(random.random(data.y.shape) > 0.1).where(
        data.time.dt.year > 2001 - data.station % 2
    )
    return data.assign(field=data.field + 1000)


@pytest.mark.filterwarnings("ignore:Differences between")
@pytest.mark.parametrize(
    ("formula", "weights"),
    [("y ~ true + index + site + field", None), ("y ~ 0 + true + site + offset(index)", "w")],
)
def test_whole_stations_are_read_once_for_the_answer_of_two_passes(network, formula, weights):
    def run(chunks, **options):
        reads = []
        data = network.chunk(chunks)
        y = data.y.data.map_blocks(lambda b: reads.append(b.size) or b, meta=np.empty((0, 0)))
        with dask.config.set({"evalue.cache-size": "0B"}):
            data = data.assign(y=(data.y.dims, y))
            result = de.select(formula, data, weights=weights, **options)
        return result, sum(reads) / y.size

    (once, one), (twice, two) = run({"station": 70}), run({"time": 700})
    assert (one, two) == (1, 2) and once.full.cov_type == twice.full.cov_type
    assert_same(once, twice)
    assert_allclose(once.full.stderr, twice.full.stderr, rtol=1e-8)
    found = [[own.dependence[name] for name in ("memory", "range_km")] for own in (once, twice)]
    assert found[0] == pytest.approx(found[1])
    exact = run({"station": 70}, bootstrap="normal")[0]
    assert once.selected == exact.selected
    assert_allclose(once.full.stderr, exact.full.stderr, rtol=0.03)


@pytest.mark.parametrize("fault", ["a lone row", "no time", "a repeated time", "backwards"])
def test_stations_in_any_order_of_rows_give_one_answer(network, fault):
    frame = network.to_dataframe(["station", "time"]).reset_index().dropna(ignore_index=True)
    if fault == "a lone row":
        frame.loc[len(frame) - 1, "station"] = 360
    elif fault == "no time":
        frame.loc[5, "time"] = pd.NaT
    elif fault == "a repeated time":
        frame.loc[5, "time"] = frame.time[4]
    else:
        frame["time"] = frame.time.max() - (frame.time - frame.time.min())
    with mock.patch("dask_evalue.workflows.setup.warn"):
        whole, split = (
            de.select("y ~ true + index + field", data)
            for data in (frame, dd.from_pandas(frame, 7))
        )
    assert_allclose(whole.full.stderr, split.full.stderr, rtol=1e-8)


@pytest.fixture
def few_tasks(monkeypatch):
    monkeypatch.setattr(plan, "_FEWEST_FOLDS", 4)
    monkeypatch.setattr(plan, "_TASKS_FOR_A_THREAD", 2)


@pytest.mark.usefixtures("few_tasks")
@pytest.mark.parametrize(
    ("source", "cache"), [("dask", "0B"), ("zarr", "1GB"), ("frame", "1GB"), ("archive", "0B")]
)
def test_many_chunks_share_a_task(source, cache, client):
    X = da.random.default_rng(0).normal(size=(2000, 3), chunks=(20, 3))
    y = X[:, 0] + da.random.default_rng(1).normal(size=2000, chunks=20)
    weather, sizes = archive(stations=100, steps=20, means=0), []
    select, data, whole = de.select_arrays, (X, y), dask.compute(X, y)
    if source == "zarr":
        data = [zarr.array(values, chunks=20) for values in whole]
    elif source == "frame":
        rows = pd.DataFrame(whole[0]).add_prefix("x").assign(y=whole[1])
        select, data, whole = de.select, ("y ~ .", dd.from_pandas(rows, 100) * 1), ("y ~ .", rows)
    elif source == "archive":
        select, data, whole = (
            de.select,
            ("y ~ true", weather.chunk(station=1)),
            ("y ~ true", weather),
        )

    def watching(graph, keys, **_):
        sizes.append(len(graph))
        return dask.get(graph, keys)

    expected = select(*whole)
    with dask.config.set({"evalue.block-size": "480B", "evalue.cache-size": cache}):
        with dask.config.set(scheduler=watching, num_workers=2):
            assert_same(select(*data), expected)
        if cache == "0B":
            assert_same(select(*data, client=client), expected)
    assert max(sizes) <= 30


@pytest.mark.usefixtures("few_tasks")
def test_shuffled_and_persisted_partitions_are_left_where_they_are(client):
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 3))).add_prefix("x")
    frame = dd.from_pandas(rows, 12)
    for data in (client.persist(frame), frame.shuffle("x2", shuffle_method="p2p")):
        found = de.select("x0 ~ x1 + x2", data, client=client)
        assert_same(found, de.select("x0 ~ x1 + x2", rows))


@pytest.mark.parametrize("opened", [False, True])
def test_a_store_chunked_by_time_is_decoded_once(opened, tmp_path, client):
    formula = "y ~ true + index" if opened else "anomaly(y) ~ lags(true, 0, 1) + field"
    data, scratch = archive(stations=24, steps=730).transpose("time", ...), tmp_path / "scratch"
    data.chunk(time=73).to_zarr(path := tmp_path / "data.zarr", consolidated=False)
    source = xr.open_zarr(path, consolidated=False) if opened else path
    expected = de.select_each(formula, data, by="station", fdr=0.1).compute()
    scratch.mkdir()
    with dask.config.set({"evalue.block-size": "30kB", "evalue.scratch": scratch}):
        maps = de.select_each(formula, source, by="station", fdr=0.1)
    assert maps["selected"].data.numblocks[0] > 10 and not list(scratch.iterdir())

    keys, get = [], zarr.storage.LocalStore.get

    async def counting(self, key, *others, **more):
        keys.append(key)
        return await get(self, key, *others, **more)

    with mock.patch.object(zarr.storage.LocalStore, "get", counting):
        found = maps.compute()
    assert sum(key.startswith("true/") for key in keys) == 10
    for computed in (found, client.compute(maps).result()):
        xr.testing.assert_allclose(computed, expected)
    assert not list(scratch.iterdir())


def test_a_cluster_with_no_shared_folder_is_told_of_the_cost():
    data = archive(stations=24, steps=730).chunk(time=73)
    with (
        dask.config.set({"evalue.block-size": "30kB"}),
        mock.patch("dask_evalue.execution.runner.Runner.scratch", None),
        pytest.warns(de.EValueWarning, match="evalue.scratch"),
    ):
        maps = de.select_each("y ~ true", data, by="station")
    assert maps["selected"].all()
