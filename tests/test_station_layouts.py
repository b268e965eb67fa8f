"""One set of station series gives one fit, in every layout that it is published in."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from table_rows import FEW_STATIONS, block_size, dot, read

import dask_evalue as de
from dask_evalue.io.sources import open_table

pytestmark = pytest.mark.filterwarnings(f"ignore:{FEW_STATIONS}")

FORMULA = "y ~ x + height + I(month == 2)"
PLACES = ["id", "lat", "lon", "height"]
ATTRIBUTES = {
    "id": {"cf_role": "timeseries_id"},
    "lat": {"units": "degrees_north"},
    "lon": {"units": "degrees_east"},
    "time": {"standard_name": "time"},
}


def observations(seed, days=60):
    """Stations with their own days, in hundredths so that packing loses nothing."""
    rng = np.random.default_rng(seed)
    calendar, parts = pd.date_range("2001-01-01", periods=days), []
    for number in range(rng.integers(4, 7)):
        time = calendar[rng.random(days) < rng.uniform(0.5, 0.9)]
        place = {"lat": 40.1 + number, "lon": 2.3 - 2 * number, "height": rng.integers(900)}
        parts.append(pd.DataFrame({"id": f"S{number}", "time": time, **place}))
    rows = pd.concat(parts, ignore_index=True)
    rows["x"] = rng.normal(size=len(rows)).round(2)
    rows["y"] = (2 * rows["x"] - 0.006 * rows["height"] + rng.normal(size=len(rows))).round(2)
    return rows


def described(rows, variables):
    stations = rows[PLACES].drop_duplicates()
    dataset = xr.Dataset({n: ("station", stations[n].to_numpy()) for n in PLACES} | variables)
    for name, attrs in ATTRIBUTES.items():
        dataset[name].attrs = attrs
    return dataset.set_coords(list(ATTRIBUTES)).assign_attrs(featureType="timeSeries")


def orthogonal(rows):
    wide = {
        n: rows.pivot(index="id", columns="time", values=n).loc[rows["id"].unique()] for n in "xy"
    }
    variables = {name: (("station", "time"), frame.to_numpy()) for name, frame in wide.items()}
    return described(rows, variables | {"time": ("time", wide["x"].columns)})


def incomplete(rows):
    rows = rows.assign(obs=rows.groupby("id").cumcount())
    wide = {n: rows.pivot(index="id", columns="obs", values=n) for n in ("x", "y", "time")}
    order = rows["id"].unique()
    return described(
        rows, {n: (("station", "obs"), w.loc[order].to_numpy()) for n, w in wide.items()}
    )


def contiguous(rows):
    sizes = rows.groupby("id", sort=False).size().to_numpy()
    variables = {name: ("obs", rows[name].to_numpy()) for name in ("x", "y", "time")}
    return described(rows, variables | {"n": ("station", sizes, {"sample_dimension": "obs"})})


def indexed(rows):
    rows = rows.sort_values("time", kind="stable")
    index = ("obs", pd.factorize(rows["id"])[0], {"instance_dimension": "station"})
    return described(
        rows, {n: ("obs", rows[n].to_numpy()) for n in ("x", "y", "time")} | {"i": index}
    )


def packed(rows):
    dataset = orthogonal(rows)
    for name in "xy":
        packing = {"scale_factor": 0.01, "add_offset": 3.0, "_FillValue": -32768}
        dataset[name].encoding = packing | {"dtype": "int16"}
    return dataset


def backwards(rows):
    return rows.sort_values("id", ascending=False, kind="stable")


def by_time(layout):
    def split(rows):
        late = rows["time"] >= "2001-02-03"
        return [layout(backwards(rows[late])), layout(rows[~late])]

    return split


def by_variable(first, second):
    def split(rows):
        other = second(backwards(rows)).drop_vars("y")
        other = other.assign_coords(lon=(other["lon"] % 360).astype("f4"))
        renamed = other.rename(time="valid_time", station="site", id="code", lat="latitude")
        if "i" in renamed:
            renamed["i"].attrs["instance_dimension"] = "site"
        return [first(rows).drop_vars("x"), renamed]

    return split


ARCHIVES = [orthogonal, incomplete, contiguous, indexed]
LAYOUTS = {
    **{layout.__name__: layout for layout in [*ARCHIVES, packed]},
    **{f"{layout.__name__} by time": by_time(layout) for layout in ARCHIVES},
    **{f"{layout.__name__} by variable": by_variable(layout, layout) for layout in ARCHIVES},
    "ragged beside orthogonal": by_variable(contiguous, orthogonal),
    "orthogonal beside ragged": by_variable(orthogonal, indexed),
    "a file for each station": lambda rows: [
        orthogonal(own).isel(station=0).set_coords("height") for _, own in rows.groupby("id")
    ],
    "shuffled": lambda rows: orthogonal(backwards(rows)),
}


def assert_right(data, rows):
    X = np.column_stack([np.ones(len(rows)), rows["x"], rows["height"], rows["time"].dt.month == 2])
    result = de.select(FORMULA, data, n_resamples=100)
    assert result.n_rows == len(rows)
    assert_allclose(result.full.coef, np.linalg.lstsq(X, rows["y"])[0], rtol=1e-8)
    return result


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_archive_gives_the_same_fit(layout, seed, tmp_path):
    rows = observations(seed)
    built = LAYOUTS[layout](rows)
    data = built if isinstance(built, list) else [built]
    for number, dataset in enumerate(data if seed else ()):
        data[number] = tmp_path / str(number)
        dataset.to_netcdf(data[number], engine=["scipy", "h5netcdf"][seed - 1])
    with block_size("4kB"):
        assert_right(data, rows)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("writer", ["to_csv", "to_parquet"])
def test_every_table_gives_the_same_fit(writer, seed, tmp_path):
    rows = observations(seed)
    for month, part in backwards(rows).groupby(rows["time"].dt.month):
        getattr(part, writer)(tmp_path / str(month), index=False)
    assert_right(tmp_path, rows)


@pytest.mark.parametrize("layout", ARCHIVES)
def test_columns_have_their_meaning_and_maps_keep_the_places(layout):
    rows = observations(0)
    table = open_table(layout(rows).reset_coords("id"), {})
    axes = {name: column.axis for name, column in table.columns.items() if column.axis}
    assert axes == {"id": "station", "lat": "latitude", "lon": "longitude", "time": "time"}
    assert set(dot(table)) == {"height", "x", "y"}
    maps = de.select_each("y ~ x", layout(backwards(rows)), by="id", time_block=None).compute()
    expected = rows.groupby("id").agg(
        lat=("lat", "first"), lon=("lon", "first"), n_rows=("x", "size")
    )
    for name in expected:
        assert_allclose(maps[name], expected[name])


@pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
@pytest.mark.parametrize("layout", [contiguous, indexed])
def test_a_large_ragged_store_is_read_lazily(layout, tmp_path):
    def refuse(*arguments, **keywords):
        raise AssertionError("computed")

    rows = observations(1, days=8_000)
    layout(rows).chunk(obs=2_000).to_zarr(tmp_path, zarr_format=2)
    with block_size("128kB"):
        with dask.config.set(scheduler=refuse):
            partitions = open_table(tmp_path, {}).partitions(["y", "height", "time", "id"])
        assert max(partitions.lengths) <= 4_000 < len(rows) / 4
        tasks = [*partitions.nodes, *partitions.graph.values()]
        assert max(len(pickle.dumps(task)) for task in tasks) < 10_000  # none holds any rows
        assert_right(tmp_path, rows)


def test_a_ragged_archive_takes_an_index_and_is_predicted():
    rows = observations(2)
    days = pd.date_range("2000-12-01", "2001-02-15")
    index = pd.Series(np.sin(np.arange(len(days))), days)
    series = xr.Dataset({"enso": ("date", index.to_numpy())}, {"date": days})
    found = read([contiguous(rows), series], ["enso"])
    assert_allclose(found["enso"], index.reindex(rows["time"]))
    result = assert_right(contiguous(rows), rows)
    assert_allclose(result.predict(contiguous(rows)).data, result.predict(rows))


def test_profiles_of_stations_are_expanded_twice():
    dataset = xr.Dataset(
        {
            "height": ("station", [10.0, 20.0]),
            "which": ("profile", [1, 0, 1], {"instance_dimension": "station"}),
            "count": ("profile", [2, 0, 1], {"sample_dimension": "obs"}),
            "t": ("obs", [1.0, 2, 3, np.nan]),
        }
    )
    assert_allclose(read(dataset, ["t", "height"]), [[1, 20], [2, 20], [3, 20], [np.nan] * 2])
    with pytest.raises(ValueError, match="adds up to 3"):
        read(dataset.isel(obs=[0, 1]))
    with pytest.raises(ValueError, match="from 0 to 0, but it holds 1"):
        read(dataset.isel(station=[0]), ["height"])


def test_stations_beside_a_grid_are_refused_and_the_way_out_works(real_data):
    paths, formula = (
        [real_data / "iberia_stations.nc", real_data / "iberia_grid.nc"],
        "tas ~ psl + ta850 + hus850",
    )
    with pytest.raises(ValueError, match=r"lat.*match=.*\.sel"):
        de.select(formula, paths)
    stations, grid = map(xr.load_dataset, paths)
    cells = grid.sel(lat=stations["lat"], lon=stations["lon"], method="nearest")
    for data in ([stations, cells], [stations.drop_vars("station"), cells.drop_vars("station")]):
        result = de.select(formula, data)
        assert result.n_rows == 19_831
        assert_allclose(result.full.coef, [56.073489, -0.00050353843, 0.58116555, 455.89612], 1e-7)
    for other in (grid, cells, grid.isel(lat=0, lon=0)):
        assert set(read([stations, other], ["lat"])["lat"]) == set(stations["lat"].values)


def test_climate_divisions(real_data):
    table = open_table(real_data / "climdiv_prcp.nc", {})
    assert not {"instance_name", "node_count", "x_nodes"} & set(dot(table))
    axes = {column.axis: name for name, column in table.columns.items() if column.axis}
    assert axes == {
        "station": "instance_name",
        "latitude": "lat",
        "longitude": "lon",
        "time": "time",
    }
