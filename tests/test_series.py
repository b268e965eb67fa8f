"""Lags, running means and anomalies against plain xarray, however the rows are laid out."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from series_samples import anomaly, computed, cycle, lag, long, running_mean, stations
from table_rows import block_size

import dask_evalue as de
from dask_evalue.cli import command
from dask_evalue.formula.parsing import parse

# These tests are of values, on short records.
pytestmark = pytest.mark.filterwarnings("ignore:There are too few independent units")

CALENDARS = ["standard", "noleap", "360_day", "all_leap", "julian"]
SHIFTS = {
    "lag(x, 1)": lambda d: lag(d.x, 1),
    "lag(x, 14)": lambda d: lag(d.x, 14),
    "lag(index, 2)": lambda d: lag(d["index"], 2),
    "lag(lag(z, 1), 2)": lambda d: lag(d.z, 3),
    "running_mean(z, 5)": lambda d: running_mean(d.z, 5),
    "running_mean(lag(x, 7), 2)": lambda d: running_mean(lag(d.x, 7), 2),
    "lag(x * index - lag(z, 1), 1)": lambda d: lag(d.x * d["index"] - lag(d.z, 1), 1),
    "lag(x > 0, 1)": lambda d: lag((d.x > 0).where(d.x.notnull()), 1),
}
ANOMALIES = {
    "anomaly(x)": lambda d: anomaly(d.x),
    "lag(anomaly(index), 3)": lambda d: lag(anomaly(d["index"]), 3),
    "anomaly(z, base=(2000, 2001))": lambda d: anomaly(d.z, (2000, 2001)),
    "running_mean(anomaly(x), 3)": lambda d: running_mean(anomaly(d.x), 3),
    "anomaly(anomaly(x) * z)": lambda d: anomaly(anomaly(d.x) * d.z),
}
LAYOUTS = st.fixed_dictionaries(
    {
        "freq": st.sampled_from(["MS", "ME", "D", "6h", "7D", "YS"]),
        "calendar": st.sampled_from(CALENDARS),
        "seed": st.integers(0, 99),
    }
)


def expected(complete, kept, freq):
    """On the complete axis, where xarray's shifts by position are shifts in time."""
    calls = SHIFTS | (ANOMALIES if freq[0] in "MY" else {})
    gappy = complete.where(kept)
    return xr.Dataset({call: f(gappy).broadcast_like(gappy.y) for call, f in calls.items()})


@given(LAYOUTS, st.integers(1, 3), st.integers(2, 60), st.booleans(), st.booleans())
def test_an_archive_in_any_chunks_with_gaps(layout, across, along, backwards, transposed):
    complete = stations(**layout, missing=0.1)
    kept = xr.DataArray(np.random.default_rng(layout["seed"]).random(60) > 0.15, dims="time")
    times = np.flatnonzero(kept)[:: -1 if backwards else 1]
    archive = complete.isel(time=times).chunk(station=across, time=along)
    right = long(expected(complete, kept, layout["freq"]).isel(time=times)).iloc[:, 2:]
    with block_size(8 * 14 * across * along):
        found = computed(right.columns, archive.transpose("time", ...) if transposed else archive)
    assert_allclose(found, right, atol=1e-12)


@given(LAYOUTS, st.sampled_from(["station", "time", "y"]), st.integers(1, 7))
def test_a_long_table_in_any_order_with_gaps(layout, order, n_partitions):
    complete = stations(**layout, missing=0.1)
    kept = complete.y.copy(data=np.random.default_rng(layout["seed"]).random((3, 60)) > 0.15)
    rows = long(complete)[kept.values.ravel()].sort_values(order)
    complete["index"] = complete["index"].broadcast_like(kept)
    right = long(expected(complete, kept, layout["freq"])).iloc[rows.index, 2:]
    with block_size(8 * 6 * (len(rows) // n_partitions + 1)):
        assert_allclose(computed(right.columns, rows), right, atol=1e-12)


@pytest.mark.parametrize("calendar", CALENDARS)
def test_a_daily_anomaly_is_the_residual_from_four_harmonics(calendar):
    data = stations(1200, freq="D", calendar=calendar, missing=0.2)
    length = {"standard": 365.2425, "noleap": 365, "360_day": 360, "all_leap": 366}
    angles = np.outer(np.arange(1200) / length.get(calendar, 365.25), 2 * np.pi * np.arange(1, 5))
    waves = np.column_stack([np.ones(1200), np.sin(angles), np.cos(angles)])
    right = [x - waves @ np.linalg.lstsq(waves[x == x], x[x == x])[0] for x in data.x.values]
    for source in (data.chunk(time=250), long(data).sample(frac=1, random_state=0)):
        with block_size(20_000):
            found = computed(["anomaly(x)"], source)
        found = found.sort_index() if isinstance(source, pd.DataFrame) else found
        assert_allclose(found["anomaly(x)"], np.ravel(right), atol=1e-6)


def test_a_record_of_winters_has_a_cycle_for_winter_alone():
    data = stations(3650, freq="D")
    data["x"] = 1e6 + 10 * np.cos(2 * np.pi * data.time.dt.dayofyear / 365.25) + data.z / 10
    winters = data.sel(time=data.time.dt.season == "DJF")
    assert 0.09 < computed(["anomaly(x)"], winters).std().item() < 0.11
    result = de.select("y ~ anomaly(x)", winters, keep="anomaly(x)")
    known = result.predict(data).notnull().groupby("time.month").all(...)
    assert known.sel(month=[12, 1, 2]).all() and not known.sel(month=range(4, 11)).any()


FORMULA = "anomaly(y) ~ lags(anomaly(x), 0, 2) + lag(index, 2) + running_mean(z, 3)"


def ready_made(data):
    columns = {f"x{k}": lag(anomaly(data.x), k) for k in range(3)}
    columns |= {"i": lag(data["index"], 2), "m": running_mean(data.z, 3), "a": anomaly(data.y)}
    return long(xr.Dataset(columns))


def sources(data, folder):
    rows = long(data)
    data.to_zarr(folder / "a.zarr", zarr_format=2, encoding={"x": {"chunks": (2, 25)}})
    rows.sample(frac=1, random_state=0).to_csv(folder / "a.csv", index=False)
    dd.from_pandas(rows.sort_values("time", ignore_index=True), 4).to_parquet(folder / "parquet")
    ragged = xr.Dataset({name: ("obs", rows[name].to_numpy()) for name in rows})
    ragged["station"].attrs["cf_role"] = "timeseries_id"
    return [
        *(data, data.chunk(time=50), rows, dd.from_pandas(rows, 5), ragged.chunk(obs=100)),
        *(folder / name for name in ("a.zarr", "a.csv", "parquet")),
    ]


@pytest.mark.slow
def test_every_source_fits_and_predicts_alike(tmp_path, client):
    data = stations(120, missing=0.05)
    rows = ready_made(data)
    winters = rows[rows.time.dt.month.isin([12, 1, 2])]
    right = smf.ols("a ~ x0 + x1 + x2 + i + m", winters).fit()
    for number, source in enumerate(sources(data, tmp_path)):
        with block_size(4000):
            where = client if number % 2 else None
            result = de.select(FORMULA, source, subset="season == 'DJF'", client=where)
            result.save(tmp_path / "result", overwrite=True)
            predicted = de.load(tmp_path / "result").predict(source)
        assert_allclose(result.full.coef, right.params)
        assert (result.n_rows, result.n_dropped) == (right.nobs, len(winters) - right.nobs)
        coef = result.coef.set_axis(
            right.params.index[result.full.coef.index.isin(result.coef.index)]
        )
        wanted = rows.assign(Intercept=1)[coef.index] @ coef
        assert_allclose(np.sort(np.asarray(predicted), axis=None), np.sort(wanted))


@pytest.mark.parametrize("shape", [lambda data: data.chunk(time=7), long])
def test_each_station_has_its_own_series(shape):
    data = stations(120, missing=0.05)
    terms = ["lag(anomaly(x), 0)", "lag(anomaly(x), 1)", "lag(anomaly(x), 2)", "lag(index, 2)"]
    source = shape(data).rename({"station": "gauge"}, **{"axis": 1} if shape is long else {})
    maps = de.select_each(FORMULA, source, by="gauge", keep=[*terms, "running_mean(z, 3)"])
    for station, rows in ready_made(data).groupby("station"):
        right = smf.ols("a ~ x0 + x1 + x2 + i + m", rows).fit().params
        assert_allclose(maps["column_coef"].sel(gauge=station), right)


def test_predict_keeps_the_cycle_of_each_station_by_its_label():
    data = stations(120)
    result = de.select("y ~ lag(anomaly(x), 1)", data)
    later = stations(30, seed=1).isel(station=[2, 0])
    kept = lag((later.x + 5).groupby("time.month") - cycle(data.x).sel(station=later.station), 1)
    right = (result.coef.iloc[0] + result.coef.iloc[1] * kept).transpose("station", "time")
    warmer = (later + 5).drop_vars("y")
    assert_allclose(result.predict(warmer), right)
    assert_allclose(result.predict(long(warmer)), right.values.ravel())
    assert_allclose(result.predict(warmer.sel(station="s0")), right.sel(station="s0"))
    with pytest.raises(ValueError, match="'elsewhere' was not"):
        result.predict(warmer.assign_coords(station=["s0", "elsewhere"]))


def test_an_index_gives_the_lags_its_values_from_before_the_response():
    data = stations(120)
    result = de.select(
        "y ~ lag(index, 6)", [data[["y"]].isel(time=slice(24, None)), data[["index"]]]
    )
    assert result.n_rows == 3 * 96


def test_times_are_read_on_their_own_clock_and_stations_may_stamp_them_differently():
    rows = long(stations(400, freq="D"))
    right = computed(["lag(x, 1)"], rows)
    local = rows.assign(time=rows.time.dt.tz_localize("Pacific/Auckland"))
    observed = rows.assign(time=rows.time + pd.to_timedelta(7 + (rows.station == "s1"), "h"))
    counted = rows.assign(time=(rows.time - rows.time[0]).dt.days / 12 + 1990)
    assert_allclose(computed(["lag(x, 1)"], local), right)
    assert_allclose(computed(["lag(x, 1)"], observed), right)
    assert_allclose(computed(["lag(x, 1)"], counted.round({"time": 3}), time="time"), right)


def test_labels_lag_too():
    data = stations()
    data["sky"] = xr.where(data.z > 0, "wet", "dry")
    right = smf.ols("y ~ before", long(data.assign(before=lag(data.sky.astype(object), 1)))).fit()
    for source in (data, long(data)):
        assert_allclose(de.select("y ~ lag(sky, 1)", source).full.coef, right.params)


def test_lags_are_terms_and_sets():
    formula = parse(
        "y ~ lags(`a b`,0,2) * z - lag(`a b`, 0) + np.abs(lags(x, 1, 2))", lambda *_: []
    )
    assert formula.sets == {
        "lags(`a b`, 0, 2)": ("lag(`a b`, 1)", "lag(`a b`, 2)"),
        "lags(`a b`, 0, 2):z": tuple(f"lag(`a b`, {k}):z" for k in range(3)),
        "np.abs(lags(x, 1, 2))": ("np.abs(lag(x, 1))", "np.abs(lag(x, 2))"),
    }


@pytest.mark.parametrize(
    ("condition", "query"),
    [
        (
            "'2000-03' < time <= '2002' or time == '1999-05-01'",
            "'2000-04' <= time < '2003' or '1999-05' <= time < '1999-06'",
        ),
        ("season_year == 2001", "'2000-12-01' <= time < '2001-12-01'"),
        ("month in [12, 1] and not z > 1", "time.dt.month in [12, 1] and z <= 1"),
        (
            "2000 <= year < 2002 or station != 's1'",
            "2000 <= time.dt.year < 2002 or station != 's1'",
        ),
        ("(lag(x, 1) > 0) & (season != 'JJA')", "before > 0 and time.dt.month not in [6, 7, 8]"),
    ],
)
def test_subset_keeps_the_rows_that_pandas_does(condition, query):
    data = stations(missing=0.1)
    right = smf.ols("y ~ z", long(data.assign(before=lag(data.x, 1))).query(query)).fit()
    result = de.select("y ~ z", data, subset=condition)
    assert_allclose(result.full.coef, right.params)
    assert (result.n_rows, result.n_dropped) == (right.nobs, 0)


ROWS = long(stations())


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("y ~ lag(x, 1)", ROWS.drop(columns="time"), {}, "never by the order of rows"),
        ("y ~ lag(x, 1)", ROWS.drop(columns="station"), {}, "space="),
        ("y ~ anomaly(x)", pd.concat([ROWS, ROWS[:1]]), {}, "twice for one 'station'"),
        ("y ~ lag(x, -1)", ROWS, {}, "from 0 up"),
        ("y ~ lag(x, 1.5)", ROWS, {}, "whole number"),
        ("y ~ lags(x, 3, 1)", ROWS, {}, "a <= b"),
        ("y ~ lags(x, 0, 10000000)", ROWS, {}, "past the limit"),
        ("y ~ running_mean(x, 0)", ROWS, {}, "from 1 up"),
        ("y ~ anomaly(x, base=1991)", ROWS, {}, "first year, last year"),
        ("y ~ anomaly(x, base=(1961, 1990))", ROWS, {}, "1961"),
        ("y ~ anomaly(station)", ROWS, {}, "needs numbers"),
        ("y ~ lag(scale(x), 1)", ROWS, {}, "outside it"),
        ("y ~ lag(np.log(x), 1)", ROWS, {}, "infinite or undefined"),
        ("y ~ x", ROWS, {"subset": "season == 'winter'"}, "one of 'DJF'"),
        ("y ~ x", ROWS, {"subset": "station == 'S1'"}, "none has station == 'S1'"),
        ("y ~ x", ROWS, {"subset": "year != '2000'"}, "Leave out the quotes"),
        ("y ~ x", ROWS, {"subset": "year > 2000 & month == 1"}, "brackets"),
        ("y ~ x", ROWS, {"subset": "z"}, "true or false"),
    ],
)
def test_what_cannot_be_meant_is_refused(formula, data, options, message):
    with pytest.raises(ValueError, match=message):
        de.select(formula, data, **options)


@pytest.mark.parametrize("term", ["lag(x, 1)", "lag(anomaly(x), 1)", "running_mean(x, 3)"])
def test_a_code_for_missing_is_seen_through_a_transform(term):
    data = stations()
    data["x"][1, 5:50:7] = -9999
    right = de.select(f"y ~ {term}", data.where(data != -9999)).full.coef
    for source in (data, long(data)):
        with pytest.warns(de.EValueWarning, match=r"na_values=\{'x': \[-9999\]\}"):
            de.select(f"y ~ {term}", source, time=None, space=None)
        assert_allclose(de.select(f"y ~ {term}", source, na_values={"x": [-9999]}).full.coef, right)


def test_the_command_takes_transforms_and_subset(tmp_path):
    ROWS.to_csv(tmp_path / "a.csv", index=False)
    flags = ["--by", "station", "--subset", "month != 4", "--csv"]
    printed = CliRunner().invoke(command, ["each", str(tmp_path / "a.csv"), FORMULA, *flags]).stdout
    maps = de.select_each(FORMULA, stations(), by="station", subset="month != 4")
    assert_allclose(pd.read_csv(io.StringIO(printed))["coef"], np.ravel(maps["coef"]))


def test_irregular_times_are_refused():
    days = np.cumsum(np.tile([10, 10, 11], 20))
    data = stations().assign_coords(time=pd.Timestamp("2000") + pd.to_timedelta(days, "D"))
    with pytest.raises(ValueError, match="from 10 days to 11 days apart"):
        de.select("y ~ lag(x, 1)", data)


@pytest.mark.parametrize("freq", ["MS", "D"])
@pytest.mark.parametrize("shape", [lambda data: data, long, lambda d: dd.from_pandas(long(d), 3)])
def test_a_joined_index_has_its_own_whole_record(shape, freq):
    index = stations(240)["index"]
    data = stations(40 if freq == "MS" else 400, freq=freq)[["y"]]
    data["time"] = pd.date_range("2005-01-01", periods=data.sizes["time"], freq=freq)
    data = data.sel(time=data.time.dt.season == "DJF")
    filled = anomaly(index).resample(time=freq).ffill()
    right = data.assign(a=lag(filled, 35), b=running_mean(index.resample(time=freq).ffill(), 9))
    right = smf.ols("y ~ a + b", long(right)).fit()
    result = de.select(
        "y ~ lag(anomaly(index), 35) + running_mean(index, 9)", [shape(data), index], time=None
    )
    assert result.n_rows == data.y.size
    assert_allclose(result.full.coef, right.params)


def test_the_right_value_for_a_division_in_florida(real_data):
    rain = xr.open_dataset(real_data / "climdiv_prcp.nc")
    rain = rain.isel(instance=np.flatnonzero(rain["instance_name"] == b"0803"))
    result = de.select(
        "anomaly(climdiv_prcp_inches) ~ lag(anomaly(nino34), 1)",
        [rain, de.read_index(real_data / "nina34.data", name="nino34")],
        subset="season == 'DJF'",
    )
    assert result.n_rows == 208
    assert_allclose(result.full.coef, [0.08761323, 0.57964972], rtol=1e-6)
