"""Archives are decoded and joined by what CF says that their variables mean."""

import warnings

import fsspec
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from table_rows import FEW_STATIONS, dot, evaluate, read

import dask_evalue as de
from dask_evalue.io.sources import open_table
from dask_evalue.io.variables import find_variable

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

VALUES = np.random.default_rng(0).normal(size=(6, 40))
MONTHS = pd.date_range("1980-01-01", periods=41, freq="MS")


def assert_paired(first, second):
    """`y` in one archive is `x` in the other, wherever they are joined rightly."""
    rows = read([first, second], ["y", "x"]).dropna()
    assert len(rows) == VALUES.size
    assert_array_equal(rows["y"], rows["x"])


def field(name, /, dims=("a", "b"), order=slice(None), **coords):
    return xr.Dataset({name: (dims, VALUES)}, coords).isel({dims[0]: order})


def parts_of(data, name):
    table = open_table(data, {})
    variable = find_variable(name, table.columns, {})
    partitions = table.partitions([variable.column])
    return np.concatenate([variable.take(p) for p in evaluate(partitions.nodes, partitions.graph)])


@pytest.mark.filterwarnings("ignore:variable .* has multiple fill values")
@pytest.mark.parametrize("seed", range(6))
def test_masks_are_those_of_netcdf4_python(seed, tmp_path):
    rng, path, is_classic = np.random.default_rng(seed), tmp_path / "a.nc", seed % 2
    kinds = ["i1", "i2", "i4", "f4", "f8", *([] if is_classic else ["u1", "u2", "u4", "i8"])]
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC" if is_classic else "NETCDF4") as file:
        file.createDimension("time", 200)
        for number in range(25):
            kind = np.dtype(rng.choice(kinds))
            unsigned = kind.str[1:] in ("i1", "i2") and rng.random() < 0.3
            values = rng.integers(0 if kind.kind == "u" else -20, 20, 200).astype(kind)
            fill = values[0] if rng.random() < 0.5 else None
            variable = file.createVariable(f"v{number}", kind, ["time"], fill_value=fill)
            variable[:190] = values[:190]  # the rest is never written
            low, high = np.array([3, -5] if unsigned else np.sort(values[1:3]), kind)
            limits = [{}, {"valid_range": [low, high]}, {"valid_min": low}, {"valid_max": high}]
            variable.setncatts(
                limits[rng.integers(4)] | ({"_Unsigned": "true"} if unsigned else {})
            )
            if rng.random() < 0.5:
                variable.missing_value = values[3 : 4 + rng.integers(2)]
            if rng.random() < 0.5:
                variable.setncatts({"scale_factor": 0.1, "add_offset": 7.0})
    with netCDF4.Dataset(path) as file:
        expected = {n: v[:].astype(float).filled(np.nan) for n, v in file.variables.items()}
    with xr.open_dataset(path, engine="scipy" if is_classic else "h5netcdf") as opened:
        for data in (path, opened, opened.chunk(time=70)):
            rows = read(data, list(expected))
            for name, values in expected.items():
                assert_allclose(rows[name], values, rtol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.float32([1, -99.9]), {"missing_value": np.float64(-99.9)}, [1, np.nan]),
        (np.float32([1, -999]), {"missing_value": "-999."}, [1, np.nan]),
        (np.float32([0.1, 0.2]), {"valid_max": np.float64(0.1)}, [0.1, np.nan]),
        (
            np.int16([-20000, 100]),
            {"scale_factor": 0.01, "add_offset": 477.65, "valid_range": np.float32([150, 400])},
            [277.65, np.nan],
        ),
    ],
)
def test_attributes_of_another_type_are_applied(stored, attrs, expected, tmp_path):
    xr.Dataset({"x": ("t", stored, attrs)}).to_netcdf(
        tmp_path / "a", encoding={"x": {"_FillValue": None}}
    )
    assert_allclose(read(tmp_path / "a", ["x"])["x"], expected, rtol=1e-6)


def test_a_range_that_may_have_outlived_its_units_is_warned_of():
    dataset = xr.Dataset({"x": ("t", [0.5, 40.0], {"valid_max": 1.0})})
    with pytest.warns(de.EValueWarning, match="changed its units"):
        assert_allclose(read(dataset, ["x"])["x"], [0.5, np.nan])
    assert dataset["x"][1] == 40 and dataset["x"].attrs
    assert len(read(dataset.isel(t=[0]), ["x"])) == 1


@pytest.mark.parametrize("version", [2, 3])
def test_unwritten_chunks_are_counted(version, tmp_path):
    whole = xr.Dataset({"n": ("t", np.arange(1, 10, dtype="i2")), "x": ("t", np.ones(9))})
    whole.chunk(t=3).to_zarr(tmp_path, compute=False, zarr_format=version)
    whole.isel(t=slice(6)).to_zarr(tmp_path, region={"t": slice(0, 6)})
    for data in (tmp_path, xr.open_zarr(tmp_path)):
        assert read(data, ["x"])["x"].count() == 6
        with pytest.warns(de.EValueWarning, match="1 of the 3 chunks of 'n'"):
            read(data, ["n"])
    whole.to_zarr(tmp_path, region={"t": slice(0, 9)})
    assert read(tmp_path, ["n"])["n"].sum() == 45


def test_a_numeric_fill_value_in_zarr_3(tmp_path):
    attributes = {"_FillValue": -9999.0}
    array = zarr.open_group(tmp_path, mode="w").create_array(
        "x", shape=(2,), dtype="f4", dimension_names=["t"], attributes=attributes
    )
    array[:] = [1, -9999]
    zarr.consolidate_metadata(tmp_path)
    for data in (tmp_path, zarr.open_group(tmp_path)):
        assert_allclose(read(data, ["x"])["x"], [1, np.nan])


def test_a_user_block_and_hadoops_markers(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w", userblock_size=1024) as file:
        file["t"], file["x"] = [0, 1], [1.5, 2.5]
        file["t"].make_scale("t")
        file["x"].dims[0].attach_scale(file["t"])
    (tmp_path / "year=2020_$folder$").touch()
    fsspec.filesystem("memory").pipe("/user-block", (tmp_path / "a.nc").read_bytes())
    for data in (tmp_path, tmp_path / "*", "memory://user-block"):
        assert read(data, ["x"])["x"].tolist() == [1.5, 2.5]


def test_ids_past_the_floats_survive_a_fill_value(tmp_path):
    ids = np.append(9 * 10**17 + np.arange(39) // 3, -1)
    dataset = xr.Dataset(
        {"y": ("t", VALUES[0]), "x": ("t", VALUES[1]), "id": ("t", ids, {"_FillValue": -1})}
    )
    dataset.to_netcdf(tmp_path / "a", engine="h5netcdf")
    assert de.select("y ~ x", tmp_path / "a", groups="id").n_units == 13


def test_flags_and_cell_areas_are_not_in_dot():
    dataset = xr.merge([field(name) for name in ("y", "x", "flag", "area")])
    dataset["y"].attrs = {"ancillary_variables": "flag", "cell_measures": "area: area"}
    assert dot(open_table(dataset, {})) == ["y", "x"]


LON = np.array([-20.1, -10.2, 0, 10.3, 20.4, 180])
SHUFFLE = [3, 0, 5, 4, 1, 2]
IDS = np.array(list("ABCDEF"))
ROLE = {"cf_role": "timeseries_id"}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"b": MONTHS[:40]}, {"dims": ("a", "valid_time"), "valid_time": MONTHS[:40]}),
        (
            {"dims": ("lon", "b"), "lon": LON},
            {"dims": ("x0", "b"), "x0": ("x0", np.float32(LON % 360), {"units": "degrees_E"})},
        ),
        ({"a": LON}, {"a": np.float32(LON).astype(float), "order": SHUFFLE}),
        ({"a": ("a", LON, {"units": "hPa"})}, {"a": ("a", 100 * LON, {"units": "Pa"})}),
        (
            {"id": ("a", IDS, ROLE)},
            {"dims": ("s", "b"), "wmo": ("s", IDS.astype("S"), ROLE), "order": SHUFFLE},
        ),
        ({"name": ("a", IDS)}, {"name": ("a", IDS), "order": SHUFFLE}),
        ({"id": ("a", IDS)}, {"name": ("a", IDS), "order": SHUFFLE}),
        ({"a": IDS}, {"id": ("a", IDS, ROLE), "order": SHUFFLE}),
        (
            {"lat": ("a", LON / 4), "lon": ("a", LON)},
            {"lat": ("a", np.float32(LON / 4)), "lon": ("a", LON % 360), "order": SHUFFLE},
        ),
        ({"b": MONTHS[:40]}, {"b": xr.date_range("1980", periods=40, freq="MS", use_cftime=True)}),
        (
            {"b": MONTHS[:40]},
            {"b": ("b", np.arange(40) + 240, {"units": "months since 1960-01-01"})},
        ),
        (
            {"b": MONTHS[:40]},
            {"b": ("b", np.float32(np.arange(40) / 12 + 80), {"units": "years since 1900"})},
        ),
    ],
)
def test_axes_are_joined_by_meaning(first, second):
    assert_paired(field("y", **first), field("x", **second))


def test_numbered_ids_need_not_be_coordinates():
    ids = ("a", 72_000 + 7 * np.arange(6))
    assert_paired(
        field("y", wmo=ids).reset_coords(), field("x", order=SHUFFLE, wmo=ids).reset_coords()
    )


def test_times_that_were_never_written_are_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "a", "w") as file:
        file.createDimension("time", None)
        file.createVariable("x", "f8", ["time"])[:] = [1, 2, 3]
        file.createVariable("time", "f8", ["time"])[:2] = [0, 31]
        file["time"].units = "days since 2000-01-01"
    assert_array_equal(parts_of(tmp_path / "a", "month"), [1, 2, np.nan])


def test_bounds_are_found_when_their_attribute_is_lost():
    dataset = stamped("y", MONTHS[1:]).rename(y_edges="time_bnds").drop_attrs()
    assert_array_equal(parts_of(dataset, "month"), MONTHS[:40].month)


def test_an_ordered_factor_in_a_dataset():
    grade = pd.Categorical(np.resize(["low", "mid", "high"], 40), ["low", "mid", "high"], True)
    rows = pd.DataFrame({"grade": grade, "y": VALUES[0] + 5 * (grade > "low")})
    found, expected = (de.select("y ~ I(grade > 'low')", d) for d in (rows.to_xarray(), rows))
    assert_allclose(found.coef, expected.coef)
    assert_allclose(found.predict(rows.to_xarray()), expected.predict(rows))


def test_row_numbers_give_way_to_ids():
    shuffled = field("x", order=SHUFFLE, id=("a", IDS, ROLE)).assign_coords(a=range(6))
    assert_paired(field("y", id=("a", IDS, ROLE), a=range(6)), shuffled)


@pytest.mark.filterwarnings("ignore:Unable to decode time axis")
def test_dates_past_2262_continue_earlier_ones():
    def years(*starts):
        days = (np.array(starts, "M8[D]") - np.datetime64("2000-01-01")).astype(int)
        return xr.Dataset(
            {"x": ("time", days)}, {"time": ("time", days, {"units": "days since 2000-1-1"})}
        )

    assert parts_of([years("2300", "2260"), years("2100")], "year").tolist() == [2100, 2260, 2300]


def test_counters_that_are_no_dates_are_never_joined_raw():
    y, x = (field(n, b=("b", np.arange(40), {"units": f"moons since {n}"})) for n in "yx")
    with (
        pytest.warns(de.EValueWarning, match="plain numbers"),
        pytest.raises(ValueError, match="moons since x"),
    ):
        read([y, x])


def stamped(name, stamps, edges=MONTHS):
    bounds = (("time", f"n{name}"), np.column_stack([edges[:-1], edges[1:]]))
    time = ("time", stamps, {"bounds": f"{name}_edges"})
    return field(name, ("a", "time"), time=time).assign({f"{name}_edges": bounds})


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_mean_belongs_to_its_interval(calendar, tmp_path):
    edges = xr.date_range("1980", periods=41, freq="MS", calendar=calendar)
    dataset = stamped("y", edges[1:], edges)
    dataset["time"].encoding["units"] = "days since 1980-01-01"
    dataset.to_netcdf(tmp_path / "a")
    for data in (
        dataset,
        tmp_path / "a",
        [dataset.isel(time=slice(9)), dataset.isel(time=slice(9, None))],
    ):
        assert_array_equal(parts_of(data, "month"), MONTHS[:40].month)
    dataset["y"] += 9 * (MONTHS[:40].month == 7)
    predicted = de.select("y ~ I(month == 7)", dataset).predict(dataset)
    assert_array_equal(predicted > 5, MONTHS[:40].month == 7)
    assert_array_equal(predicted["time"], edges[1:])
    assert de.select_each("y ~ a", dataset, by="month")["n_rows"].sel(month=1) == 24


def test_means_are_joined_by_their_intervals():
    ends, starts = stamped("y", MONTHS[1:]), field("x", ("a", "time"), time=MONTHS[:40])
    assert_paired(ends, stamped("x", MONTHS[:40] + pd.Timedelta("15D")))
    assert_paired(ends, starts)
    assert_array_equal(parts_of([starts, ends], "month"), MONTHS[:40].month)


def test_hours_are_those_of_the_clock_in_the_units():
    dataset = xr.Dataset(
        coords={"t": ("t", [0, 5], {"units": "hours since 2000-01-01 00:00:00 +09:00"})}
    )
    assert parts_of(dataset, "hour").tolist() == [0, 5]
    assert_allclose(parts_of(dataset, "t")[0], 10957 - 9 / 24)


def test_a_response_is_never_repeated_in_silence():
    series, members = field("y").isel(a=0), field("x", ("member", "b"))
    with pytest.raises(ValueError, match=r"'x' varies along 'member'.*\.mean"):
        de.select("y ~ x", [series, members])
    with pytest.warns(de.EValueWarning, match="repeated in 6 rows"):
        assert de.select("y ~ x", xr.merge([series, members])).n_rows == 240
    assert de.select("y ~ x", [series, members.isel(member=[1])]).n_rows == 40
    assert de.select_each("y ~ x", [series, members], by="member").sizes["member"] == 6


def test_units_reach_predict_and_a_saved_result(tmp_path):
    def rain(units, times=slice(None)):
        dataset = xr.Dataset(
            {"y": ("t", VALUES[0] + 3 * VALUES[1]), "x": ("t", VALUES[1], {"units": units})}
        )
        return dataset.assign_coords(t=np.arange(40) + 5).isel(t=times)

    de.select("y ~ x", [rain("mm/day", slice(9)), rain("mm day-1", slice(9, None))]).save(
        tmp_path / "a"
    )
    result = de.load(tmp_path / "a")
    assert_allclose(
        result.predict(rain("mm d-1")), result.coef @ np.stack([np.ones(40), VALUES[1]])
    )
    for call in (
        lambda: result.predict(rain("m/day")),
        lambda: de.select("y ~ x", [rain("mm/day", slice(9)), rain("m/day", slice(9, None))]),
        lambda: de.select("y ~ x", rain("mm/day"), tune="holdout", validation=rain("m/day")),
    ):
        with pytest.raises(ValueError, match="'m/day'"):
            call()


@pytest.mark.parametrize(
    "name",
    [
        "iberia_stations.nc",
        "iberia_grid.nc",
        "ahccd_1950-2013.nc",
        "daily_surface_*",
        "riverdl_*",
        "climdiv_prcp.nc",
        "rainsmall.csv",
        "oni.ascii.txt",
    ],
)
def test_clean_files_get_no_warning_about_their_values(name, real_data):
    table = open_table(real_data / name, {})
    numbers = [n for n in dot(table) if table.columns[n].kind == "number"]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", FEW_STATIONS)
        de.select(
            f"{numbers[-1]} ~ {' + '.join(numbers[:-1]) or 'lat'}",
            real_data / name,
            n_resamples=100,
        )
    assert [str(w.message) for w in said if "add nothing" not in str(w.message)] == []
