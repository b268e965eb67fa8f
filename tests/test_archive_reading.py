import pickle
import shutil

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from table_rows import block_size, collect, dot, evaluate, read

from dask_evalue import EValueWarning, select
from dask_evalue.io.sources import open_table

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

NAMES = ["rain", "heat", "height", "index", "station", "time"]


@pytest.fixture
def dataset():
    rng = np.random.default_rng(0)
    return xr.Dataset(
        {
            "rain": (("station", "time"), rng.integers(0, 3, (6, 20)) * 1.5),
            "heat": (("time", "station"), rng.normal(size=(20, 6))),
            "height": ("station", np.arange(6) * 100),
            "index": ("time", rng.normal(size=20)),
        },
        {
            "station": np.array(list("abcdef"), object),
            "time": pd.date_range("2000-01-01", periods=20, unit="ns"),
        },
    )


def assert_reads_as(data, dataset, **options):
    expected = dataset.to_dataframe(["station", "time"]).reset_index()[NAMES]
    with block_size(8 * len(NAMES) * 30):
        rows = collect(open_table(data, {}), NAMES, **options)
    pd.testing.assert_frame_equal(rows, expected, check_dtype=False)


def stored(dataset, path, form):
    chunks = {"rain": {"chunks": (3, 10)}, "heat": {"chunks": (4, 6)}}
    if form == "sharded":
        chunks["rain"]["shards"] = (6, 10)
    if form in ("scipy", "h5netcdf"):
        dataset.to_netcdf(path, engine=form)
    else:
        dataset.to_zarr(path, zarr_format=2 if form == "zarr 2" else 3, encoding=chunks)
    return path


@pytest.mark.parametrize("form", ["zarr 2", "zarr 3", "sharded", "scipy", "h5netcdf"])
def test_stored_forms(dataset, tmp_path, form):
    assert_reads_as(stored(dataset, tmp_path / "data[1]", form), dataset)


def test_other_ways_to_give_an_archive(dataset, tmp_path):
    path = stored(dataset, tmp_path / "a", "zarr 2")
    for data in [
        dataset,
        dataset.transpose("time", "station"),
        dataset.chunk(station=(1, 5), time=(3, 10, 7)),
        xr.open_zarr(path),
        zarr.open_group(path, mode="r"),
        zarr.storage.LocalStore(path),
        shutil.make_archive(path, "zip", path),
        stored(dataset, "memory://archive-test/a.zarr", "zarr 2"),
    ]:
        assert_reads_as(data, dataset)


def test_on_worker_processes(dataset, tmp_path, client):
    forms = ["zarr 3", "h5netcdf", "scipy"]
    parts = [dataset.isel(time=slice(start, start + 7)) for start in (0, 7, 14)]
    paths = [stored(part, tmp_path / form, form) for part, form in zip(parts, forms, strict=True)]
    assert_reads_as(paths, dataset, get=client.get)
    assert_reads_as(dataset.chunk(time=3), dataset, get=client.get)
    frame = pd.DataFrame({"x": [1.5, 2.5]})
    frame.to_csv(tmp_path / "csv", index=False)
    frame.to_parquet(tmp_path / "parquet")
    for name in ("csv", "parquet"):
        assert collect(open_table(tmp_path / name, {}), get=client.get).equals(frame)


def test_dot(dataset):
    dataset["time"].attrs["bounds"] = "edges"
    dataset["edges"] = (("time", "side"), np.zeros((20, 2)))
    dataset["crs"] = 0
    dataset["profile"] = (("station", "depth"), np.zeros((6, 2)))
    table = open_table(dataset, {})
    assert dot(table) == ["rain", "heat", "height", "index", "profile"]
    assert dot(table.on(["rain"])) == ["rain", "heat", "height", "index"]
    assert dot(table.on(["height"])) == ["height"]
    assert collect(table, ["profile", "depth", "crs"])["depth"].tolist() == [0] * 6 + [1] * 6


def test_unused_variables_are_never_read(dataset, tmp_path):
    path = stored(dataset, tmp_path / "a", "zarr 2")
    (path / "heat" / "0.0").write_bytes(b"not a chunk")
    assert len(read(path, ["rain", "height"])) == 120


@pytest.mark.filterwarnings("ignore:200 of the 200 chunks")  # older xarray fills with 0
def test_blocks_follow_chunks_and_tasks_stay_small(tmp_path):
    empty = da.zeros((10_000, 3_650), chunks=(500, 365))
    xr.Dataset({"x": (("station", "time"), empty)}).to_zarr(tmp_path, compute=False)
    table = open_table(tmp_path, {})
    partitions = table.partitions(["x"])
    assert set(partitions.lengths) == {1000 * 3650}
    assert not partitions.graph
    assert len(pickle.dumps(partitions.nodes[0])) < 5_000


@pytest.mark.parametrize("form", ["zarr 2", "h5netcdf"])
def test_cf_decoding(tmp_path, form):
    time = xr.date_range("2000-02-28", periods=3, calendar="360_day", use_cftime=True)
    dataset = xr.Dataset(
        {"packed": ("time", [1.25, np.nan, 3]), "single": ("time", np.float32([1, 2, 3]))},
        {"time": time, "site": ("time", np.array(["Köln".encode(), b"b  ", b""]))},
    )
    scale = 0.25 if form == "zarr 2" else np.float32(0.25)
    dataset["packed"].encoding = {"dtype": "int16", "scale_factor": scale, "_FillValue": -1}
    if form == "zarr 2":
        dataset.to_zarr(tmp_path / "a", zarr_format=2)
    else:
        dataset.to_netcdf(tmp_path / "a", engine=form)
    table = open_table(tmp_path / "a", {})
    assert (table.columns["packed"].step, table.columns["packed"].single) == (0.25, False)
    assert table.columns["single"].single
    assert table.columns["time"].kind == "date"
    [piece] = evaluate(table.partitions(["packed", "time", "site"]).nodes, {})
    np.testing.assert_array_equal(piece["packed"], np.array([1.25, np.nan, 3]), strict=True)
    assert list(piece["time"].categories) == list(time)
    assert list(piece["site"].categories) == ["Köln", "b"]
    assert piece["site"].codes.tolist() == [0, 1, -1]


def test_a_fill_value_of_zero_is_warned_of_and_the_fix_works(dataset, tmp_path):
    dataset.to_zarr(tmp_path, zarr_format=2, encoding={"rain": {"_FillValue": 0}})
    for data in (tmp_path, xr.open_zarr(tmp_path)):
        read(data, ["heat"])
        with pytest.warns(EValueWarning, match="fill_value=0 for 'rain'"):
            read(data, ["rain"])
    raw = xr.open_zarr(tmp_path, decode_cf=False)
    del raw["rain"].attrs["_FillValue"]
    assert_reads_as(xr.decode_cf(raw), dataset)


@pytest.mark.parametrize(("form", "metadata"), [("zarr 2", ".zmetadata"), ("zarr 3", "zarr.json")])
def test_stale_metadata_hide_nothing(dataset, tmp_path, form, metadata):
    path = stored(dataset.isel(time=slice(12)), tmp_path / "a", form)
    before = (path / metadata).read_bytes()
    dataset.isel(time=slice(12, None)).to_zarr(path, append_dim="time")
    (path / metadata).write_bytes(before)
    with pytest.warns(EValueWarning, match="out of date"):
        assert_reads_as(path, dataset)
    with pytest.warns(EValueWarning, match="consolidated=False"):
        open_table(xr.open_zarr(path), {})


@pytest.mark.parametrize(
    "split",
    [
        lambda ds: [ds[["rain", "height"]], ds[["heat", "index"]]],
        lambda ds: [ds.isel(time=slice(8, None)), ds.isel(time=slice(10)).transpose()],
        lambda ds: [ds.isel(station=[4, 0, 2]).chunk(time=6), ds.isel(station=[1, 5, 3])],
        lambda ds: [
            ds.isel(station=stations, time=slice(start, None, 2))
            for stations in ([0, 3, 1], [5, 2, 4])
            for start in (0, 1)
        ],
    ],
    ids=["variables", "overlapping times", "shuffled stations", "both dimensions"],
)
def test_several_archives_are_joined(dataset, split):
    assert_reads_as(split(dataset), dataset)
    joined = open_table(split(dataset), {}).dataset.compute()
    time = joined["time"].values.astype(dataset["time"].dtype)  # its resolution may differ
    xr.testing.assert_equal(joined.assign_coords(time=time), dataset)


def test_a_join_keeps_rows_that_one_archive_lacks(dataset):
    parts = [dataset.drop_vars("rain"), dataset[["rain"]].isel(time=slice(5, 9))]
    assert_reads_as(parts, xr.merge(parts, join="outer", compat="no_conflicts"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.assign(rain=ds["rain"] + 1), "must agree"),
        (lambda ds: ds.isel(time=[0, 0]), "repeats"),
        (lambda ds: ds.convert_calendar("noleap"), "noleap"),
        (lambda ds: ds.assign_coords(station=range(6)), "text in .* numbers in"),
        (lambda ds: ds.drop_vars("time").isel(time=slice(3)), "lacks one"),
    ],
)
def test_archives_that_do_not_fit_are_refused(dataset, change, message):
    with pytest.raises(ValueError, match=message):
        read([dataset, change(dataset)], ["rain"])


def test_times_that_never_meet_are_named_as_the_cause(dataset):
    noon = dataset[["heat"]].assign_coords(time=dataset["time"] + pd.Timedelta("12h"))
    with pytest.raises(ValueError, match=r"No value of 'time'.*'heat' runs from 2000-01-01 12:00"):
        read([dataset[["rain"]], noon], ["rain", "heat"])
    assert read([dataset[["rain"]], noon], ["rain"])["rain"].count() == 120


@pytest.mark.parametrize("form", ["store", "dask", "parts"])
def test_tiles_hold_whole_cells_though_chunked_by_time(dataset, tmp_path, form):
    dataset.chunk(time=2).to_zarr(tmp_path, zarr_format=2)
    parts = [dataset.isel(time=slice(9)), dataset.isel(time=slice(9, None))]
    data = {"store": tmp_path, "dask": xr.open_zarr(tmp_path), "parts": parts}[form]
    with block_size(8 * len(NAMES) * 10):
        tiles = open_table(data, {}).tiles(NAMES, ["station"], 256, tmp_path)
    assert tiles.rest == ("time",)
    assert sum(tiles.chunks[0]) == 6 and max(tiles.chunks[0]) <= 2
    pieces = evaluate(list(tiles.nodes.values()), tiles.graph)
    for name in NAMES:
        expected = dataset[name].broadcast_like(dataset["rain"]).transpose("station", "time")
        np.testing.assert_array_equal(np.concatenate([piece[name] for piece in pieces]), expected)
    assert pieces[0]["heat"][0].flags.c_contiguous
    assert pieces[0]["height"].strides[1] == 0


def test_tiles_over_a_grid(tmp_path):
    values = np.arange(24.0).reshape(4, 3, 2)
    grid = xr.Dataset({"x": (("time", "lat", "lon"), values), "name": "one"})
    table = open_table(grid, {})
    tiles = table.tiles(["x", "lat", "name"], ["lon", "lat"], 256, tmp_path)
    [piece] = evaluate([tiles.nodes[0, 0]], tiles.graph)
    np.testing.assert_array_equal(piece["x"], values.T.reshape(6, 4))
    assert piece["lat"][:, 0].tolist() == [0, 1, 2] * 2
    assert set(piece["name"].ravel()) == {"one"}
    with pytest.raises(ValueError, match="'station'"):
        table.tiles(["x"], ["station"], 256, tmp_path)


def test_an_empty_selection_has_no_rows(dataset):
    for empty in (dataset, dataset.chunk(time=5)):
        assert read(empty.isel(time=slice(0)), NAMES).empty


def test_real_archives(real_data):
    river = read(real_data / "riverdl_*.zarr", ["temp_c", "seg_tave_air", "seg_rain"])
    assert len(river.dropna()) == 3_558
    assert len(read(real_data / "ahccd_1950-2013.nc", ["pr", "tasmax"]).dropna()) == 68_352
    cities = read(real_data / "daily_surface_cancities_1990-1993.nc", ["tas", "lat", "location"])
    assert len(cities) == 7_305 and "Montréal" in set(cities["location"])


def test_only_workers_read_a_variable(client, dataset, tmp_path, monkeypatch):
    path = stored(dataset, tmp_path / "archive", "sharded")
    reads = []
    for name in ("__getitem__", "get_orthogonal_selection"):
        original = getattr(zarr.Array, name)

        def counted(array, *args, original=original, **kwargs):
            reads.append(array.basename)
            return original(array, *args, **kwargs)

        monkeypatch.setattr(zarr.Array, name, counted)
    with block_size(8 * 2 * 30):
        select("rain ~ heat", path, time=None, space=None, client=client)
    assert "station" in reads or "time" in reads
    assert not {"rain", "heat"} & set(reads)
