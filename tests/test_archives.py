"""Selecting on archives: pooled, station by station, and rolling."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose
from samples import TRUE, assert_same, frame
from scipy import signal

import dask_evalue as de
from dask_evalue.cli.demo import TRUTH, simulate_archive

LOCAL = "temperature ~ enso + radiation + humidity + wind"


@pytest.fixture
def archive():
    return simulate_archive(12, 730)


@pytest.mark.filterwarnings("ignore:The mixed model is on the boundary|The groups are not")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("temperature ~ . + lat + C(month)", {}),
        ("temperature ~ radiation + wind + nao", {"groups": "station"}),
        ("temperature ~ radiation + wind + nao + (1 | station) + (1 | month)", {}),
    ],
)
def test_an_archive_gives_what_its_long_table_gives(archive, formula, options):
    table = archive.to_dataframe(["station", "time"]).reset_index()
    written_out = formula.replace(" . ", f" {' + '.join(list(archive)[:-1])} ")
    expected = de.select(written_out, table, **options)
    for form in (archive, archive.transpose("time", "station").chunk(time=300, station=5)):
        assert_same(de.select(formula, form, **options), expected)


def test_the_pooled_fit_finds_drivers_on_every_dimension(archive):
    assert set(de.select("temperature ~ .", archive).selected) == set(TRUTH)


def test_each_station_gets_what_select_gives_it(archive, client):
    maps = de.select_each(LOCAL, archive, by="station", client=client)
    maps = client.compute(maps).result()
    for station in (1, 12):
        alone, found = de.select(LOCAL, archive.sel(station=station)), maps.sel(station=station)
        assert_allclose(found["evalue"], alone.table["evalue"], atol=1e-8)
        assert_allclose(found["coef"], alone.coef.reindex(alone.table.index, fill_value=0))
        assert found["n_rows"] == alone.n_rows


def test_time_blocks_are_groups(archive):
    found = de.select_each(LOCAL, archive, by="station", time_block=25).sel(station=3)
    rows = archive.sel(station=3).to_dataframe()
    alone = de.select(LOCAL, rows, groups=np.arange(730) // 25)
    assert_allclose(found["evalue"], alone.table["evalue"], atol=1e-8)


@pytest.mark.filterwarnings("error")
def test_maps_are_lazy_keep_coordinates_and_write_to_zarr(archive, tmp_path):
    def refuse(*arguments, **keywords):
        raise AssertionError("computed")

    archive = archive.assign_coords(station=[f"S{i}" for i in range(12)]).chunk(station=(5, 3, 4))
    with dask.config.set(scheduler=refuse):
        maps = de.select_each(LOCAL, archive, by="station")
    maps.to_zarr(tmp_path / "maps.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "maps.zarr", consolidated=False)
    assert_allclose(stored["lat"], archive["lat"])
    assert stored["selected"].sel(term="radiation").all()
    assert list(stored["status"].to_numpy()) == ["ok"] * 12


def test_a_bad_station_gets_a_status_and_stops_no_other(archive):
    archive["temperature"][0], archive["temperature"][1, 4:] = np.nan, np.nan
    archive["temperature"][2], archive["wind"][3, 5:9] = 7.0, np.inf
    maps = de.select_each(LOCAL, archive, by="station").compute()
    assert list(maps["status"].to_numpy()) == ["too few rows"] * 2 + ["failed"] * 2 + ["ok"] * 8
    assert "must vary" in maps["message"].to_numpy()[2]
    assert not maps["selected"][:4].any() and maps["evalue"][:4].isnull().all()


def test_groups_of_a_table_equal_stations_of_an_archive(archive):
    table = archive.to_dataframe().reset_index().sample(frac=1, random_state=0)
    expected = de.select_each(LOCAL, archive, by="station").compute()
    for form in (table, dd.from_pandas(table, 3, sort=False)):
        maps = de.select_each(LOCAL, form, by="station")
        xr.testing.assert_allclose(maps["evalue"], expected["evalue"])


@pytest.mark.parametrize("days", [365, 1500])
def test_time_blocks_keep_serial_dependence_from_passing_for_signal(days):
    noise = np.random.default_rng(0).normal(size=(6, 120, days))
    series = signal.lfilter([1], [1, -0.8], noise)
    data = xr.Dataset({name: (("cell", "time"), series[i]) for i, name in enumerate("yabcde")})
    assert de.select_each("y ~ .", data, by="cell")["selected"].mean() < 0.02
    assert de.select_each("y ~ .", data, by="cell", time_block=None)["selected"].mean() > 0.08


@pytest.fixture
def years():
    return frame(600, 5).assign(year=2000 + np.arange(600) % 6, station=list("abcde") * 120)


def test_rolling_scores_are_those_of_a_plain_loop(years):
    check = de.rolling_validation("y ~ . - station", years, over="year", window=3)
    assert list(check.scores.index) == [2003, 2004, 2005]
    for year, scores in check.scores.iterrows():
        past, now = years[years["year"].between(year - 3, year - 1)], years[years["year"] == year]
        chosen = check.selected.columns[check.selected.loc[year]]
        assert list(chosen) == TRUE
        for name, terms in (("full", check.selected.columns), ("selected", chosen)):
            errors = smf.ols(f"y ~ {'+'.join(terms)}", past).fit().predict(now) - now["y"]
            assert_allclose(
                scores[[f"mse_{name}", f"bias_{name}"]], [errors.pow(2).mean(), errors.mean()]
            )
        kept = check.predictions[check.predictions["year"] == year]
        assert_allclose(kept["residual_selected"], -errors)
        assert list(kept["station"]) == list(now["station"])


def test_periods_that_may_not_follow_time_are_warned_of():
    rows = frame(400).assign(time=pd.date_range("2000-01-01", periods=400))

    def periods(over, rows=rows):
        return list(de.rolling_validation("y ~ x0", rows, over=over, window=11).scores.index)

    with pytest.warns(de.EValueWarning, match="come round again"):
        periods("month")
    with pytest.warns(de.EValueWarning, match="run alphabetically"):
        periods("p", rows.assign(p=rows["time"].dt.strftime("%b %Y")))
    iso = rows.assign(p=rows["time"].dt.strftime("%Y-%m"))
    assert periods("p", iso) == ["2000-12", "2001-01", "2001-02"]


def test_nothing_from_the_forecast_period_reaches_its_model(years):
    def forecasts(rows):
        formula = "y ~ bs(x0, df=5) + scale(x1) + x2"
        return de.rolling_validation(formula, rows, over="year", window=3, periods=[2004])

    changed, late = years.copy(), years.index[years["year"] >= 2004]
    changed.loc[late, "y"] *= -5
    changed.loc[late[2:], ["x0", "x1"]] += 3
    first, second = (forecasts(rows).predictions.loc[0] for rows in (years, changed))
    pd.testing.assert_series_equal(first[["full", "selected"]], second[["full", "selected"]])
    with pytest.raises(ValueError, match="needs 9 periods before it"):
        de.rolling_validation("y ~ x0", years, over="year", window=9)
