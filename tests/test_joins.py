"""A list of data is joined by date, whatever holds it and whichever day stamps it."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from table_rows import FEW_STATIONS, block_size, dot, read

import dask_evalue as de
from dask_evalue.io.sources import open_table

pytestmark = pytest.mark.filterwarnings(f"ignore:{FEW_STATIONS}")

MONTHS = pd.date_range("1990-01-01", periods=72, freq="MS")
DAYS = pd.date_range("1991-11-20", periods=500)


def month_of(dates):
    """A value that tells which month it belongs to."""
    return np.array([100.0 * date.year + date.month for date in dates])


def series(name, dates, values=None):
    return xr.DataArray(month_of(dates) if values is None else values, {"time": dates}, name=name)


def stations(dates, values=None):
    return series("y", dates, values).expand_dims(station=["a", "b"]).to_dataset()


def assert_paired(data, count):
    rows = read(data, ["y", "x"]).dropna()
    assert len(rows) == count
    assert_array_equal(rows["y"], rows["x"])


def monthly(first, count, day, calendar):
    starts = xr.date_range(
        "1990", periods=first + count, freq="MS", calendar=calendar, use_cftime=True
    )[first:]
    dates = [date.replace(day=min(day, date.daysinmonth), hour=day % 2 * 12) for date in starts]
    return [pd.Timestamp(str(date)) for date in dates] if calendar == "standard" else dates


STAMPS = st.tuples(
    st.integers(0, 20),
    st.integers(25, 40),
    st.sampled_from([1, 15, 16, 28, 31]),
    st.sampled_from(["standard", "noleap", "360_day"]),
)


@given(STAMPS, STAMPS, st.integers(0, 99))
def test_monthly_data_join_by_month(first, second, seed):
    rng = np.random.default_rng(seed)
    y, x = ([d for d in monthly(*own) if rng.random() < 0.9] for own in (first, second))
    data = [series("x", x), stations(y)]
    assert_paired(data, 2 * len(set(month_of(y)) & set(month_of(x))))
    time = open_table(data, {}).dataset.indexes["time"]
    assert set(y) <= set(time) and list(month_of(time)) == sorted({*month_of(y), *month_of(x)})


@pytest.mark.parametrize(
    "holder",
    [
        lambda x, _: x,
        lambda x, _: x.to_frame(),
        lambda x, _: x.to_period("M"),
        lambda x, _: x.tz_localize("Asia/Tokyo"),
        lambda x, _: x.set_axis(x.index.date),
        lambda x, _: x.shift(1, "ME").rename_axis("day").reset_index(),
        lambda x, _: x.rename_axis("valid_time").to_xarray(),
        lambda x, _: dd.from_pandas(x.to_frame(), 3),
        lambda x, path: x.rename_axis("date").to_csv(path) or path,
        lambda x, path: x.rename_axis("date").to_csv(path, sep=";") or de.CSV(path, delimiter=";"),
        lambda x, path: x.to_frame().to_parquet(path) or path,
    ],
)
def test_whatever_holds_the_index(holder, tmp_path):
    index = holder(pd.Series(month_of(MONTHS), MONTHS, name="x"), tmp_path / "x")
    stations(MONTHS[5:] + pd.Timedelta("14D")).to_netcdf(tmp_path / "y", engine="scipy")
    assert_paired([tmp_path / "y", index], 2 * 67)
    assert_paired([index, stations(DAYS)], 1000)
    assert set(dot(open_table([stations(DAYS), index], {}))) == {"x", "y"}


def test_a_dated_frame_keeps_its_types():
    x, noise = np.random.default_rng(0).normal(size=(2, 72))
    grade = pd.Categorical(np.resize(["low", "mid", "high"], 72), ["low", "mid", "high"], True)
    ids = pd.array([None, *(9 * 10**17 + np.arange(71) // 3)], "Int64")
    y = np.where(np.arange(72) == 9, "M", (x + noise + 3 * (grade > "low")).astype(object))
    rows = pd.DataFrame({"y": y, "grade": grade, "id": ids, "x": x}, MONTHS)
    found, expected = (
        de.select("y ~ x + I(grade > 'low')", data, groups="id", na_values=["M"])
        for data in ([rows.drop(columns="x")[1:], rows["x"]], rows)
    )
    assert found.n_units == expected.n_units == 24
    assert_allclose(found.full.coef, expected.full.coef)


def test_stamps_may_wander_within_their_months():
    first, second = (
        MONTHS + pd.to_timedelta(days, "D")
        for days in np.random.default_rng(0).integers(0, 28, (2, 72))
    )
    assert_paired([stations(first), series("x", second)], 144)
    assert_paired([stations(MONTHS), series("x", second)], 144)
    shared = {"z": ("time", np.arange(72.0))}
    middle = series("x", MONTHS + pd.Timedelta("14D")).to_dataset()
    assert_paired([stations(MONTHS).assign(shared), middle.assign(shared)], 144)
    days = pd.date_range("1990", "1996")
    assert_paired([stations(first, first.day), series("x", days, days.day)], 144)


def test_a_file_for_each_month():
    files = [stations([month + pd.Timedelta("15D")]) for month in MONTHS[3:9]]
    assert_paired([*files, series("x", MONTHS)], 12)


@pytest.mark.parametrize(
    ("frequency", "shift", "period"),
    [
        ("YS", 0, "Y"),
        ("YE", 0, "Y"),
        ("YS", 182, "Y"),
        ("YS-OCT", 0, "Y-SEP"),
        ("QS-DEC", 0, "Q-NOV"),
        ("QS-DEC", 45, "Q-NOV"),
        ("QE", 0, "Q"),
        ("D", 0, "D"),
    ],
)
def test_a_coarser_index_spreads_over_finer_rows(frequency, shift, period):
    dates = pd.date_range("1989", "1997", freq=frequency) + pd.Timedelta(days=shift)
    index = series("x", dates, dates.to_period(period).asi8)
    hours = pd.date_range("1991-12-25", periods=60, freq="6h")
    for fine in (hours, DAYS, MONTHS):
        if period != "D" or fine is not MONTHS:
            assert_paired([stations(fine, fine.to_period(period).asi8), index], 2 * len(fine))


def test_means_stamped_at_their_end_take_their_own_months_index():
    ends = stations(DAYS[1:], month_of(DAYS[:-1]))
    ends["time_bnds"] = ("time", "nv"), np.column_stack([DAYS[:-1], DAYS[1:]])
    assert_paired([ends, series("x", MONTHS)], 2 * 499)


@pytest.mark.parametrize(("coarse", "step"), [(MONTHS, "MS"), (MONTHS[::12], "YS")])
def test_finer_data_are_refused_with_the_line_that_averages_them(coarse, step):
    days = pd.date_range("1990", "1995-12-31")
    fine = series("x", days, np.random.default_rng(0).normal(size=len(days)))
    mean = fine.resample(time=step).mean()
    response = stations(coarse, 3 * mean.values) + xr.DataArray([0.1, -0.1], dims="station")
    for table in (response, response.to_dataframe().reset_index()):
        with pytest.raises(ValueError, match=rf"resample\(time='{step}'\)\.mean\(\)"):
            de.select("y ~ x", [table, fine])
        assert_allclose(de.select("y ~ x", [table, mean]).full.coef, [0, 3], atol=1e-9)


def test_sparse_samples_meet_daily_data_on_their_own_days():
    samples = DAYS[[3, 40, 47, 101, 230, 260]]
    assert_paired([stations(samples, samples.day_of_year), series("x", DAYS, DAYS.day_of_year)], 12)
    assert (
        de.select("y ~ x", [stations(DAYS, np.sin(range(500))), series("x", samples)]).n_rows == 12
    )


@pytest.fixture
def long_table():
    rng = np.random.default_rng(0)
    index = pd.Series(rng.normal(size=72), MONTHS, name="x")
    rows = pd.DataFrame({"date": DAYS.repeat(3), "site": np.resize(list("abc"), 1500)})
    x = index[rows["date"].dt.to_period("M").dt.start_time].to_numpy()
    rows["y"] = 2 * x + rng.normal(size=1500)
    return rows, index, np.polyfit(x, rows["y"], 1)[::-1], x


def test_a_long_table_takes_an_index(long_table, tmp_path, client):
    rows, index, expected, x = long_table
    rows.to_csv(tmp_path / "a", index=False)
    rows.to_parquet(tmp_path / "b")
    frames = [rows, rows.set_index("date"), dd.from_pandas(rows, 4)]
    with block_size("8kB"):
        for table in (*frames, tmp_path / "a", tmp_path / "b"):
            result = de.select("y ~ x", [table, index], client=client)
            assert_allclose(result.full.coef, expected)
            assert_allclose(np.asarray(result.predict([table, index])), expected @ [x**0, x])
    assert_allclose(de.select("y ~ .", [rows.set_index(["site", "date"]), index]).coef, expected)
    assert de.select_each("y ~ x", [rows, index], by="site")["n_rows"].values.tolist() == [500] * 3


def test_a_ragged_archive_takes_a_monthly_index(long_table):
    rows, index, expected, _ = long_table
    which = ("obs", np.arange(1500) % 3, {"instance_dimension": "station"})
    archive = xr.Dataset({"y": ("obs", rows["y"]), "time": ("obs", rows["date"]), "i": which})
    archive["id"] = "station", list("abc"), {"cf_role": "timeseries_id"}
    assert_allclose(de.select("y ~ x", [archive, index]).full.coef, expected)
    with pytest.raises(ValueError, match="would be repeated"):
        de.select("x ~ y", [archive, index])


def test_what_cannot_be_joined_is_refused(long_table):
    rows, index, *_ = long_table
    for formula, data, message in [
        ("y ~ x", [rows, index.rename(None)], "item 2 of the list has none. Use .rename"),
        ("y ~ x", [stations(DAYS), series(None, DAYS)], "has none. Use .rename"),
        ("y ~ x", [stations(DAYS), index.reset_index(drop=True)], "needs a date index"),
        ("y ~ x", [rows, rows], "Merge or concat"),
        ("y ~ x", [rows, stations(DAYS).rename(y="x")], "set_index"),
        ("y ~ x", [rows, index.rename("y")], "repeats the column 'y'"),
        ("x ~ y", [rows, index], "would be repeated"),
        ("y ~ x", [stations(DAYS), series("x", MONTHS[:12])], "never meet"),
        ("y ~ x", [stations(MONTHS), series("x", MONTHS.repeat(2))], "drop_duplicates"),
    ]:
        with pytest.raises(ValueError, match=message):
            de.select(formula, data)
