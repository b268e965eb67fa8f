"""`match` brings a grid to the stations, as xarray's sel and interp would."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from table_rows import FEW_STATIONS

import dask_evalue as de
from dask_evalue.io.sources import open_table

pytestmark = pytest.mark.filterwarnings(f"ignore:{FEW_STATIONS}")

DAYS = pd.date_range("2001", periods=40)


def grid_of(lat, lon, seed=0):
    values = np.random.default_rng(seed).normal(size=(len(DAYS), len(lat), len(lon)))
    coords = {"time": DAYS, "latitude": lat, "longitude": lon}
    return xr.Dataset({"x": (list(coords), values, {"units": "K"})}, coords)


def stations_at(lat, lon):
    noise = np.random.default_rng(1).normal(size=(len(lat), len(DAYS)))
    coords = {"station": [f"s{i}" for i in range(len(lat))], "time": DAYS}
    places = {"lat": ("station", lat), "lon": ("station", lon)}
    return xr.Dataset({"y": (("station", "time"), noise)}, coords | places)


def matched(data, how):
    return open_table(data, {}, how).dataset["x"].transpose("station", ...)


def by_xarray(grid, stations, how):
    places = {"latitude": stations["lat"], "longitude": stations["lon"]}
    found = grid.sel(places, method=how) if how == "nearest" else grid.interp(places)
    return found["x"].transpose("station", "time")


HOW = st.sampled_from(["nearest", "linear"])


@given(HOW, st.integers(0, 999), st.sampled_from([-20, 160]), st.booleans(), st.integers(1, 9))
def test_regular_grids_however_they_are_stored(how, seed, west, signed, chunk):
    rng = np.random.default_rng(seed)
    grid = grid_of(np.sort(rng.uniform(30, 60, 8)), west + 5.0 * np.arange(9), seed)
    lat = rng.uniform(*grid["latitude"].values[[0, -1]], 6)
    stations = stations_at(lat, west + rng.uniform(0, 40, 6))
    expected = by_xarray(grid, stations, how)
    east, wrapped = (lambda lon: lon % 360), (lambda lon: (lon + 180) % 360 - 180)
    own, other = (wrapped, east) if signed else (east, wrapped)
    grid = grid.assign_coords(longitude=own(grid["longitude"])).sortby("longitude")
    grid = grid.isel(latitude=slice(None, None, -1)).transpose(*rng.permutation(list(grid.dims)))
    grid = grid.chunk(time=4 * chunk, latitude=chunk, longitude=4) if chunk > 1 else grid
    assert_allclose(
        matched([stations.assign_coords(lon=other(stations["lon"])), grid], how), expected
    )


def test_a_global_grid_has_no_seam():
    grid = grid_of([0.0, 10.0], np.arange(0, 360, 10.0))
    stations, x = stations_at([0.0, 0.0], [-2.5, 352.5]), grid["x"][:, 0]
    assert_allclose(matched([stations, grid], "nearest"), [x[:, 0], x[:, -1]])
    expected = [0.75 * x[:, 0] + 0.25 * x[:, -1], 0.25 * x[:, 0] + 0.75 * x[:, -1]]
    assert_allclose(matched([stations, grid], "linear"), expected)


@pytest.mark.parametrize("west", [-10, 172])
def test_curvilinear_grids(west):
    def place(i, j):
        return 40 + i + 0.4 * j + 0.02 * i * j, west + 1.3 * j - 0.5 * i

    i, j = np.mgrid[:12, :15]
    lat, lon = place(i, j)
    values = np.random.default_rng(0).normal(size=(40, 12, 15))
    coords = {"lat": (("i", "j"), lat), "lon": (("i", "j"), (lon + 180) % 360 - 180), "time": DAYS}
    grid = xr.Dataset({"x": (("time", "i", "j"), values)}, coords).chunk(i=5)
    down, across = np.random.default_rng(1).uniform(0, [11, 14], (30, 2)).T
    stations = stations_at(*place(down, across))
    plain = xr.DataArray(values, {"time": DAYS, "i": range(12), "j": range(15)})
    expected = plain.interp(i=xr.DataArray(down), j=xr.DataArray(across)).T
    assert_allclose(matched([stations, grid], "linear"), expected, atol=1e-9)
    a, b = np.radians(place(down, across))[..., None]
    c, d = np.radians([lat.ravel(), lon.ravel()])
    closest = (np.sin(a) * np.sin(c) + np.cos(a) * np.cos(c) * np.cos(b - d)).argmax(axis=1)
    assert_allclose(matched([stations, grid], "nearest"), values.reshape(40, -1).T[closest])
    with pytest.warns(de.EValueWarning, match="does not reach 's1'"):
        matched([stations_at([45, 20], [west + 3, west]), grid], "linear")


@pytest.mark.parametrize("how", ["nearest", "linear"])
def test_only_the_chunks_at_the_stations_are_read(how):
    grid, seen = grid_of(np.arange(20.0), np.arange(20.0)).chunk(latitude=5, longitude=5), set()

    def watch(block, block_id=None):
        seen.add(block_id[1:])
        return block

    grid["x"].data = da.map_blocks(watch, grid["x"].data, meta=np.empty((0, 0, 0)))
    data = [stations_at([1.2, 17.5], [2.2, 16.1]), grid]
    open_table(data, {}, how)
    assert not seen
    de.select("y ~ x", data, match=how)
    assert seen == {(0, 0), (3, 3)}


@pytest.mark.parametrize("how", ["nearest", "linear"])
def test_a_far_station_is_flagged_and_a_near_one_takes_the_edge(how):
    grid = grid_of([40.0, 42.0], [0.0, 2.0])
    data = [stations_at([42.9, 10.0, np.nan], [2.0, 1.0, 1.0]), grid]
    with pytest.warns(de.EValueWarning, match="does not reach 's1', 's2'"):
        found = matched(data, how)
    assert_allclose(found, [grid["x"][:, 1, 1], *np.full((2, 40), np.nan)])
    with pytest.raises(ValueError, match="none is near"):
        matched([stations_at([0.0], [40.0]), grid], how)


def test_every_layout_of_stations_and_files_on_workers(tmp_path, client):
    grid, stations = grid_of(np.arange(5.0), np.arange(6.0)), stations_at([1.2, 3.7], [0.4, 4.1])
    x = by_xarray(grid, stations, "linear").values
    stations["y"] += 2 * x
    expected = np.polyfit(x.ravel(), stations["y"].values.ravel(), 1)[::-1]
    grid.isel(time=slice(25)).to_netcdf(tmp_path / "a", engine="scipy")
    grid.isel(time=slice(25, None)).chunk(latitude=2).to_zarr(tmp_path / "b", zarr_format=2)
    named = stations.rename_vars(station="id").drop_indexes("id")
    named["id"].attrs["cf_role"] = "timeseries_id"
    flat = {"y": ("obs", stations["y"].values.ravel()), "time": ("obs", np.tile(DAYS, 2))}
    ragged = named.drop_dims("time").assign(
        flat | {"n": ("station", [40, 40], {"sample_dimension": "obs"})}
    )
    for layout in (
        [stations],
        [stations.drop_vars("station")],
        [stations.isel(time=slice(9)), stations.isel(time=slice(9, None), station=[1, 0])],
        [named.isel(station=1), named.isel(station=0)],
        [ragged],
        [stations.to_dataframe()],
    ):
        data = [tmp_path / "a", *layout, tmp_path / "b"]
        result = de.select("y ~ x", data, match="linear", client=client)
        assert result.n_rows == 80
        assert_allclose(result.full.coef, expected)
    alone = de.select("y ~ x", [stations.isel(station=0), grid], match="linear")
    assert_allclose(alone.full.coef, np.polyfit(x[0], stations["y"][0], 1)[::-1])


def test_predict_remembers_the_match(tmp_path):
    grid, stations = grid_of(np.arange(5.0), np.arange(6.0)), stations_at([1.2, 3.7], [0.4, 4.1])
    stations["y"] += 2 * by_xarray(grid, stations, "linear").values
    de.select("y ~ x", [stations, grid], match="linear").save(tmp_path / "result")
    result, others = de.load(tmp_path / "result"), stations_at([2.5], [2.5]).drop_vars("y")
    predicted = result.predict([others, grid]).transpose("station", "time")
    intercept, slope = result.coef
    assert_allclose(predicted, intercept + slope * by_xarray(grid, others, "linear"))
    maps = de.select_each("y ~ x", [stations, grid], by="station", match="linear")
    assert maps.attrs["match"] == "linear" and maps["lat"].values.tolist() == [1.2, 3.7]


def test_match_is_refused_where_it_cannot_apply():
    stations = stations_at([1.0], [1.0]).assign(x=lambda d: d["y"] ** 2)
    for data in (stations, stations.to_dataframe(), [stations[["y"]], stations[["x"]]]):
        with pytest.raises(ValueError, match="needs a list with an archive of stations"):
            de.select("y ~ x", data, match="nearest")
    with pytest.raises(ValueError, match="arrays have none"):
        de.select_arrays(np.eye(3), np.ones(3), match="nearest")
    with pytest.raises(ValueError, match="'nearest', 'linear'"):
        de.select("y ~ x", stations, match="cubic")


def test_the_iberian_stations(real_data):
    paths = [real_data / "iberia_stations.nc", real_data / "iberia_grid.nc"]
    result = de.select("tas ~ psl + ta850 + hus850", paths, match="nearest")
    assert result.n_rows == 19_831
    assert_allclose(result.full.coef, [56.073489, -0.00050353843, 0.58116555, 455.89612], 1e-7)
