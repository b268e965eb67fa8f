"""Predictions for each station, rolling checks, residuals and intervals, against statsmodels."""

import dask
import dask.array as da
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose
from series_samples import cycle, lag, long, stations
from sklearn.metrics import brier_score_loss, roc_auc_score

import dask_evalue as de
from dask_evalue.results import residual_sample
from dask_evalue.results.diagnostics import distance_correlations, lag_correlations

pytestmark = pytest.mark.filterwarnings("ignore:There are too few independent units")

FORMULA = "y ~ lag(anomaly(x), 1) + scale(lag(index, 2)) + z"


def never(*_, **__):
    raise AssertionError("something was computed")


def columns(data, learnt_from):
    anomalies = (data.x.groupby("time.month") - cycle(learnt_from.x)).drop_vars("month")
    return long(data.assign(a=lag(anomalies, 1), i=lag(data["index"], 2)))


def refit(rows, selected):
    terms = [name for name, chosen in zip("aiz", np.asarray(selected), strict=True) if chosen]
    return smf.ols(f"y ~ {' + '.join(['1', *terms])}", rows)


@pytest.mark.parametrize("shape", [lambda data: data.chunk(station=2, time=50), long])
def test_each_station_predicts_with_its_own_model_after_a_trip_through_zarr(
    shape, tmp_path, client
):
    data, later = stations(120), stations(40, seed=1, missing=0.1).isel(station=[2, 0])
    lazy = de.select_each(FORMULA, shape(data), by="station")
    lazy.to_zarr(tmp_path / "maps", consolidated=False)
    maps = xr.open_zarr(tmp_path / "maps", consolidated=False)
    past, new = columns(data, data).dropna(), columns(later, data.sel(station=later.station))
    right = pd.concat(
        refit(past[past.station == name], maps.selected.sel(station=name)).fit().predict(rows)
        for name, rows in new.groupby("station", sort=False)
    )
    later = later.drop_vars("y").assign(z=later.z * np.nan)  # no station selected it
    with dask.config.set(scheduler=never):
        sources = [later, later.chunk(time=9), dd.from_pandas(long(later), 4)]
        predictions = [de.predict_each(m, source) for source in sources for m in (lazy, maps)]
    for number, predicted in enumerate(predictions):
        found = predicted.compute(scheduler=client if number % 2 else "threads")
        assert_allclose(np.ravel(found), right)
    assert_allclose(de.predict_each(maps, long(later)), right)
    with pytest.raises(ValueError, match="'s2' was not"):
        de.predict_each(maps.sel(station=["s0"]), long(later))


def test_a_map_is_lazy_until_it_is_asked_for():
    with dask.config.set(scheduler=never):
        maps = de.select_each(
            "anomaly(y) ~ lags(anomaly(x), 0, 2)", stations().chunk(time=9), by="station"
        )
    assert maps["set"].values.tolist() == ["lags(anomaly(x), 0, 2)"]
    assert_allclose(maps["cycle0"], cycle(stations().y).transpose("station", "month"))


def test_an_index_alone_forecasts_every_station_and_a_station_with_no_fit_gives_nan():
    data = stations(120)
    data["y"] = data.y.where(data.station != "s1")
    maps = de.select_each("y ~ lag(index, 2)", data, by="station").compute()
    a, b = maps.column_coef.transpose("column", ...).drop_vars("column")
    predicted = de.predict_each(maps, data["index"]).transpose("station", "time")
    assert_allclose(predicted, a + b * lag(data["index"], 2))
    assert predicted.notnull().any("time").values.tolist() == [True, False, True]


def test_groups_may_be_parts_of_a_date_and_a_grid_needs_no_labels():
    data = stations(240).drop_vars("station")
    maps = de.select_each("y ~ lag(x, 1)", data, by=["station", "season"], keep="lag(x, 1)")
    rows = long(data.assign(a=lag(data.x, 1), season=data.time.dt.season))
    right = smf.ols("y ~ C(station) * season * a", rows).fit().predict(rows)
    assert_allclose(np.ravel(de.predict_each(maps, data)), right)
    with pytest.raises(ValueError, match="no labels"):
        de.predict_each(maps, data.isel(station=[1, 2]))


@pytest.mark.parametrize("by", [None, "station"])
@pytest.mark.parametrize("shape", [lambda data: data.chunk(time=50), long])
def test_a_rolling_check_learns_from_its_window_alone(shape, by, client):
    data = stations(144)
    data["x"] += np.arange(144) / 20
    options = {"over": "season_year", "window": 8, "periods": [2009, 2010], "by": by}
    check = de.rolling_validation(FORMULA, shape(data), client=by and client, **options)
    years = data.time.dt.year + (data.time.dt.month == 12)
    for year in options["periods"]:
        window = (years >= year - 8) & (years < year)
        rows = columns(data.assign(period=years), data.where(window)).dropna()
        errors = []
        for name, own in rows.groupby("station") if by else [(None, rows)]:
            past, now = own[own.period.between(year - 8, year - 1)], own[own.period == year]
            chosen = check.selected.loc[(year, name) if by else year]
            means = [refit(past, s).fit().predict(now) for s in ([True] * 3, chosen)]
            errors.append(np.column_stack([*(m - now.y for m in means), past.y.mean() - now.y]))
        full, selected, climatology = (np.concatenate(errors) ** 2).mean(axis=0)
        scores = check.scores.loc[
            year, ["mse_full", "mse_selected", "skill_full", "skill_selected"]
        ]
        assert_allclose(
            scores, [full, selected, 1 - full / climatology, 1 - selected / climatology]
        )
    if by:
        squares = (check.predictions["residual_selected"] ** 2).groupby(check.predictions[by])
        assert_allclose(check.group_scores["mse_selected"], squares.mean())
    assert len(check.plot().axes) >= 4
    plt.close("all")


def test_a_joined_index_has_its_cycle_learnt_from_the_windows_years():
    data = stations(144)
    data["index"] += np.arange(144) / 20
    winters = long(data[["y"]].sel(time=data.time.dt.season == "DJF"))
    options = {"over": "season_year", "window": 8, "periods": [2010]}
    check = de.rolling_validation("y ~ lag(anomaly(index), 1)", [winters, data["index"]], **options)
    years = data.time.dt.year + (data.time.dt.month == 12)
    anomalies = data["index"].groupby("time.month") - cycle(
        data["index"].where((years >= 2002) & (years < 2010))
    )
    rows = long(data.assign(a=lag(anomalies, 1), period=years).sel(time=winters.time.unique()))
    right = (
        smf.ols("y ~ a", rows.query("2002 <= period < 2010"))
        .fit()
        .predict(rows.query("period == 2010"))
    )
    assert_allclose(check.predictions["full"], right)


def test_a_binary_response_is_scored_as_scikit_learn_does(tmp_path):
    data = stations(1500, freq="D")
    formula = "I(y > 0) ~ I(lag(x, 1) > 0) + I(z > 0)"  # forecasts with ties
    options = {"over": "year", "window": 2, "by": "station", "family": "binomial"}
    check = de.rolling_validation(formula, data, checkpoint=tmp_path, **options)
    for year, rows in check.predictions.groupby("year"):
        right = [score(rows.observed, rows.full) for score in (brier_score_loss, roc_auc_score)]
        assert_allclose(check.scores.loc[year, ["brier_full", "auc_full"]], right)
    resumed = de.rolling_validation(formula, data, checkpoint=tmp_path, **options)
    pd.testing.assert_frame_equal(resumed.scores, check.scores)


def test_residuals_and_intervals_agree_with_least_squares(tmp_path):
    data = stations(400)
    rows = columns(data, data)
    de.select(FORMULA, data, time=None, space=None).save(tmp_path / "result")
    result = de.load(tmp_path / "result")
    fit = refit(rows.dropna(), result.table["selected"]).fit()
    right = fit.get_prediction(rows.dropna()).summary_frame(alpha=0.1)
    right = right.set_axis(rows.dropna().index).reindex(rows.index)
    for source in (data.chunk(time=70), long(data), dd.from_pandas(long(data), 3)):
        with dask.config.set(scheduler=never):
            residuals, bounds = result.residuals(source), result.predict(source, interval=0.9)
        assert_allclose(np.ravel(np.asarray(residuals)), rows.y - right["mean"], atol=1e-9)
        for ours, theirs in {"lower": "obs_ci_lower", "upper": "obs_ci_upper"}.items():
            # The coefficients' covariance is a sandwich here, which changes little.
            assert_allclose(np.ravel(np.asarray(bounds[ours])), right[theirs], atol=0.03)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_an_interval_holds_its_share_of_new_responses(family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(8000, 2))
    mean = np.exp(4 + X[:, 0] / 2)
    draws = {
        "gaussian": rng.normal(X[:, 0]),
        "poisson": rng.poisson(mean),
        "gamma": rng.gamma(3, mean / 3),
    }
    y = draws[family]
    result = de.select_arrays(X[:3000], y[:3000], family=family)
    bounds = result.predict(da.from_array(X, 1000), interval=0.8).compute().reset_index(drop=True)
    assert 0.78 < pd.Series(y).between(bounds["lower"], bounds["upper"])[3000:].mean() < 0.86
    assert_allclose(result.residuals((X, y)), y - bounds["prediction"])


def test_an_interval_is_wider_for_a_new_group_and_for_a_light_row():
    rows = long(stations(50, 40)).assign(w=1.0).drop(columns="time")
    rows["y"] = rows.z + rows.x / 10 + np.repeat(np.random.default_rng(0).normal(0, 3, 40), 50)
    result = de.select("y ~ z + (1 | station)", rows, weights="w")

    def variance(rows, **options):
        bounds = result.predict(rows, interval=0.6827, **options)
        return ((bounds["upper"] - bounds["lower"]) ** 2 / 4).mean()

    between = result.fit.random_cov["station"].iloc[0, 0]
    assert_allclose(variance(rows.assign(station="new")) - variance(rows), between, rtol=0.01)
    assert_allclose(
        variance(rows[["z", "w"]], random_effects=False), variance(rows.assign(station=""))
    )
    assert_allclose(variance(rows.assign(w=0.5)) - variance(rows), result.fit.scale, rtol=0.01)


def test_diagnostics_find_the_correlations_that_were_put_in(monkeypatch):
    data = stations(3000, 3, freq="D", calendar="noleap")
    noise = np.random.default_rng(1).normal(size=(4, 3001))
    own = noise[:, 1:] + noise[:, :-1]  # 0.5 at one day, and none at two
    data["y"] = data.z + np.array([own[0] + own[3], own[1] + own[3], own[2] * 2**0.5])
    data = data.assign_coords(lat=("station", [0, 1, 10]), lon=("station", [5, 5, 5]))
    data = data.isel(time=np.flatnonzero(np.random.default_rng(2).random(3000) < 0.7))
    result = de.select("y ~ z", data)
    rows = residual_sample.sample_residuals(result, data.chunk(time=500)).rows.eval(
        "residual = observed - fitted"
    )
    assert_allclose(lag_correlations(rows)["correlation"][:2], [0.5, 0], atol=0.05)
    pairs = distance_correlations(rows).sort_values("km")
    assert_allclose(pairs["km"], [111.2, 1000.8, 1111.9], rtol=1e-3)
    assert_allclose(pairs["correlation"], [0.5, 0, 0], atol=0.07)
    monkeypatch.setattr(residual_sample, "_MOST_ROWS", 5000)
    figure = result.plot("diagnostics", data=data)
    assert len(figure.axes) == 5 and f"5,000 of {data.y.size:,}" in figure.get_suptitle()
    plt.close("all")


def test_what_cannot_be_given_is_refused():
    rows = long(stations())
    result = de.select("y ~ z", rows, family="huber")
    for message, call in {
        "Leave interval out": lambda: result.predict(rows, interval=0.9),
        "between 0 and 1": lambda: result.predict(rows, interval=90),
        "needs data=": lambda: result.plot("diagnostics"),
        "lack 'y'": lambda: result.residuals(rows[["z"]]),
        "from select_each": lambda: de.predict_each(stations(), rows),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_grid_alone_is_downscaled_by_maps_that_were_stored(real_data, tmp_path):
    data = [real_data / "iberia_stations.nc", real_data / "iberia_grid.nc"]
    terms = ["ta850", "lag(psl, 1)"]
    maps = de.select_each(
        f"tas ~ {'+'.join(terms)}", data, by="station", match="nearest", keep=terms
    )
    maps.to_zarr(tmp_path / "maps", consolidated=False)
    predicted = de.predict_each(xr.open_zarr(tmp_path / "maps", consolidated=False), data[1])
    madrid = xr.load_dataset(data[0]).sel(station="MADRID-BARAJAS")
    cell = xr.load_dataset(data[1]).sel(lat=madrid.lat, lon=madrid.lon, method="nearest")
    rows = cell.to_dataframe().assign(tas=madrid.tas)
    rows["before"] = rows["psl"].shift(freq="D")
    right = smf.ols("tas ~ ta850 + before", rows).fit().predict(rows)
    assert_allclose(predicted.sel(station="MADRID-BARAJAS"), right, atol=1e-6)
