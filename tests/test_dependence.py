"""Dependence in time and space: found from the data, and allowed for in the cloud."""

import json

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import assert_same
from weather import PLACEBOS, archive, independent

import dask_evalue as de
from dask_evalue.block import Block
from dask_evalue.procedure.folds import Folds
from dask_evalue.resampling.dependence import cells

pytestmark = pytest.mark.filterwarnings("ignore::dask_evalue.EValueWarning")
FORMULA = "y ~ true + index + site + field"
OFF = {"time": None, "space": None}


def long(data):
    return data.to_dataframe().reset_index()


def with_gaps(data):
    """Stations open at different times, and then miss a tenth of their days."""
    random, (stations, steps) = np.random.default_rng(1), data["y"].shape
    opened = np.arange(steps) >= random.integers(steps // 2, size=(stations, 1))
    return data.assign(y=data["y"].where(opened & (random.random(opened.shape) > 0.1)))


def on_grid(data):
    rows, columns = np.divmod(np.argsort(np.argsort(data["lat"].values)), 6)
    cell = pd.MultiIndex.from_arrays([35.0 + 2 * rows, 35.0 + 2 * columns], names=["lat", "lon"])
    coords = xr.Coordinates.from_pandas_multiindex(cell, "station")
    return data.drop_vars(["lat", "lon", "station"]).assign_coords(coords).unstack()


CALLS = {
    "linear": lambda d, **o: de.select(FORMULA, d, **o),
    "mixed": lambda d, **o: de.select(FORMULA + " + (1 | station)", d, **o),
    "slopes": lambda d, **o: de.select(FORMULA + " + (true | station)", d, **o),
    "crossed": lambda d, **o: de.select(FORMULA + " + (1 | station) + (1 | month)", d, **o),
    "binary": lambda d, **o: de.select(FORMULA, d.assign(y=d["y"] > 0), family="binomial", **o),
    "robust": lambda d, **o: de.select(FORMULA, d, family="huber", **o),
    "weights": lambda d, **o: de.select(FORMULA, d, weights=d["lat"] - 30, **o),
    "gaps": lambda d, **o: de.select(FORMULA, with_gaps(d), **o),
    "grid": lambda d, **o: de.select(FORMULA, on_grid(d), **o),
    "table": lambda d, **o: de.select(FORMULA, long(d).sample(frac=1, random_state=0), **o),
    "blb": lambda d, **o: de.select(FORMULA, d, bootstrap="blb", **o),
    "gamma": lambda d, **o: de.select(FORMULA, d, bootstrap="gamma", n_resamples=200, **o),
    "tuned": lambda d, **o: de.select(FORMULA, d, tune="ebic", **o),
    "screened": lambda d, **o: de.select(FORMULA, d, screen="sis", **o),
}


@pytest.mark.parametrize("kind", CALLS)
def test_placebos_that_fool_independent_rows_are_left_out(kind):
    samples = [archive(seed) for seed in range(8)]
    found = [set(CALLS[kind](data).selected) for data in samples]
    fooled = [set(CALLS[kind](data, **OFF).selected) for data in samples]
    assert all("true" in terms for terms in found)
    assert sum(bool(terms & set(PLACEBOS)) for terms in found) <= 1
    assert sum(bool(terms & set(PLACEBOS)) for terms in fooled) >= 3


@pytest.mark.parametrize("extra", ["", " + (1 | station)"])
@pytest.mark.parametrize("shape", [(30, 100), (150, 40), (6, 400)])
@pytest.mark.slow
def test_standard_errors_match_the_spread_over_many_archives(extra, shape):
    fits = [de.select(FORMULA + extra, archive(seed, *shape)).full for seed in range(40)]
    errors = pd.DataFrame(
        [(fit.coef - fit.coef.index.isin(["true"]) * 0.5) / fit.stderr for fit in fits]
    )
    spreads = errors.drop(columns="Intercept").abs().median() / 0.6745  # t may have heavy tails
    assert spreads.between(0.5, 1.6).all()


def test_only_the_cloud_changes():
    data = archive()
    result, plain = de.select(FORMULA, data), de.select(FORMULA, data, **OFF)
    assert_allclose(result.full.coef, plain.full.coef, rtol=1e-12)
    assert (result.full.stderr >= plain.full.stderr).all()
    ratios = (plain.full.stderr / result.full.stderr)[result.table.index] ** 2
    assert_allclose(result.table["n_effective"], result.n_rows * ratios, rtol=0.01)
    assert (plain.table["n_effective"] == plain.n_rows).all()


def test_independent_rows_that_have_axes_mostly_get_the_independent_answer():
    results = [de.select(FORMULA, independent(seed)) for seed in range(20)]
    assert sum(result.dependence["found"] for result in results) <= 3
    seed = next(seed for seed, result in enumerate(results) if not result.dependence["found"])
    assert_same(results[seed], de.select(FORMULA, independent(seed), **OFF), 1e-12)


def test_paper_mode_takes_rows_as_independent():
    result = de.select(FORMULA, archive(), method="paper")
    assert result.dependence["time"] is None and result.n_units == result.n_rows
    assert de.select(FORMULA, archive(), method="paper", time="time").dependence["allowed_for"]


def test_the_memory_and_the_range_are_those_of_the_field():
    result = de.select(FORMULA, archive(stations=60, steps=1500, persistence=0.8, reach=3))
    found = json.loads(json.dumps(result.dependence))
    assert found["memory"] == pytest.approx(-1 / np.log(0.8), rel=0.15)
    assert found["range_km"] == pytest.approx(3 * 100, rel=0.5)
    assert (found["n_times"], found["n_stations"], found["space"]) == (1500, 60, ["lat", "lon"])
    assert found["n_effective"] == result.table["n_effective"].to_dict()
    assert "1,500 times by 60 stations, memory" in result.summary()


@pytest.mark.parametrize("kind", ["linear", "mixed", "binary", "gaps"])
@settings(max_examples=6)
@given(stations=st.integers(3, 140), steps=st.integers(20, 140))
def test_chunks_do_not_matter(kind, stations, steps):
    data = archive(stations=140, steps=140)
    chunked = data.chunk(station=max(stations, 35), time=max(steps, 35))
    with dask.config.set({"evalue.block-size": 8 * 8 * stations * steps + 80_000}):
        result = CALLS[kind](chunked, n_resamples=50)
    assert_same(result, CALLS[kind](data, n_resamples=50), 1e-6 if kind == "mixed" else 1e-8)


def test_worker_processes_give_the_same(client):
    data = with_gaps(archive()).chunk(station=8, time=60)
    for formula in (FORMULA, FORMULA + " + (1 | station)"):
        assert_same(de.select(formula, data, client=client), de.select(formula, data), 1e-7)


def test_every_way_to_give_the_axes_agrees():
    data = archive()
    rows, expected = long(data), de.select(FORMULA, data)
    renamed = rows.rename(columns={"lat": "north", "lon": "east", "station": "code"})
    stepped = renamed.assign(time=rows["time"].dt.day_of_year)
    X, places = rows[["true", *PLACEBOS]], (rows["lat"], rows["lon"])
    for result in (
        de.select(FORMULA, rows),
        de.select(FORMULA, rows.set_index("time")),
        de.select(FORMULA, rows.set_index(["station", "time"])),
        de.select(FORMULA, dd.from_pandas(rows.set_index("time"), 3)),
        de.select(FORMULA, stepped, time="time", space=("north", "east")),
        de.select(FORMULA, X.assign(y=rows["y"]), time=rows["time"], space=places),
        de.select(FORMULA, data.rename(time="year").assign_coords(year=np.arange(150))),
        de.select_arrays(X, rows["y"], time=rows["time"], space=places),
        de.select_fitted(smf.ols(FORMULA, rows).fit()),
        de.EValueSelector().fit(X, rows["y"], time=rows["time"], space=places).result_,
    ):
        assert_same(result, expected, 1e-7)


def test_a_linear_selection_still_reads_twice():
    data, reads = archive(), []
    counted = data["y"].chunk().data.map_blocks(lambda y: reads.append(y.size) or y, dtype=float)
    with dask.config.set({"evalue.cache-size": 0}):
        assert de.select(FORMULA, data.assign(y=data["y"].copy(data=counted))).dependence["found"]
    assert sum(size > 1 for size in reads) == 2


def test_a_gap_in_an_axis_drops_no_row():
    rows = long(archive())
    rows.loc[::50, "time"], rows.loc[rows["station"] == 3, "lat"] = pd.NaT, np.nan
    result = de.select(FORMULA, rows)
    assert result.n_dropped == 0 and result.selected == ["true"]


@pytest.mark.parametrize("part", [{"time": 0}, {"station": 0}, {"time": slice(3)}], ids=str)
def test_one_map_one_series_and_a_short_panel(part):
    samples = [archive(seed, 150, effect=1.5).isel(part) for seed in range(12)]
    found = [set(de.select(FORMULA, data).selected) for data in samples]
    assert all("true" in terms for terms in found) and sum(len(terms) > 1 for terms in found) <= 2


def test_more_times_than_bins():
    data = archive(stations=1, steps=20_000, persistence=0.95).isel(station=0)
    result = de.select("y ~ true + index", data)
    theory = (1 + 0.95**2) / (1 - 0.95**2)  # Bartlett's factor for two AR(1) series
    assert result.n_rows / result.table.loc["index", "n_effective"] == pytest.approx(
        theory, rel=0.4
    )


def test_groups_keep_their_meaning_and_warn_of_what_they_miss():
    data = archive(steps=400, means=0)
    result = de.select(FORMULA, data, groups="station")
    assert_same(result, de.select(FORMULA, data, groups="station", **OFF), 1e-12)
    assert any("groups are not independent" in text for text in result.warnings)
    assert de.select(FORMULA, data, groups="station", time="time").dependence["allowed_for"]
    for seed in range(5):
        assert not de.select(FORMULA, archive(seed, reach=0), groups="station").warnings


def test_advice_when_station_means_swamp_the_evidence():
    data = archive(means=10)
    data["true"] = data["true"] + 0.3 * data["site"]
    assert any("(1 | station)" in text for text in de.select("y ~ true", data).warnings)
    assert not de.select("y ~ true + (1 | station)", data).warnings


def test_too_few_units_are_named():
    result = de.select(FORMULA, archive(stations=3))
    assert any("too few independent units" in w and "'site'" in w for w in result.warnings)
    assert "site" not in result.selected


def test_a_factor_for_the_stations_and_a_seasonal_cycle_are_selected():
    data = archive(steps=1100)
    data["y"] = data["y"] + 2 * np.cos(data["time"].dt.day_of_year / 58)
    result = de.select("y ~ true + field + C(station) + C(month)", data)
    assert result.selected == ["true", "C(station)", "C(month)"]


def test_folds_share_no_period_and_no_region_with_their_complement():
    time, station = (grid.ravel() for grid in np.meshgrid(np.arange(20.0), np.arange(10)))
    block = Block(np.empty((200, 0)), time, np.arange(200), time=time, station=station)
    folds = Folds(2, 0, None, np.array([9.0]), (np.arange(10), np.arange(10) // 5))
    outside, inside = (folds._take(1, within, block) for within in (False, True))
    assert inside.time.min() > outside.time.max() and not {*inside.station} & {*outside.station}


def test_cross_validation_is_not_fooled_by_neighbours():
    def fooled(**options):
        results = (de.select(FORMULA, archive(seed), tune="cv", **options) for seed in range(6))
        return sum(len(result.selected) - 1 for result in results)

    assert fooled() <= 2 and fooled(**OFF) >= 10


def test_a_rolling_check_allows_for_it_too():
    check = de.rolling_validation(FORMULA, archive(steps=1500), over="year", window=2)
    assert check.selected["true"].all() and not check.selected[PLACEBOS].any(axis=None)


def test_each_series_is_fooled_no_more_than_by_white_noise():
    def fooled(persistence, **options):
        data = archive(0, 150, 80, persistence, reach=0)
        maps = de.select_each("y ~ index + field", data, by="station", **options)
        return float(maps["selected"].any("term").mean())

    assert fooled(0.8) <= fooled(0) + 0.03 < 0.15 < fooled(0.8, time=None)
    assert fooled(0.8, time_block=None) == fooled(0.8, time=None)


@pytest.mark.parametrize("count", [1, 7, 128, 500])
def test_cells_are_compact_and_even(count):
    points = cells.on_sphere(*np.random.default_rng(0).uniform([-60, -180], [60, 180], (300, 2)).T)
    sizes = np.bincount(found := cells.split(points, count))
    assert len(sizes) == min(count, 300) and np.ptp(sizes) <= 1
    centres = np.array([points[found == cell].mean(axis=0) for cell in range(len(sizes))])
    assert np.linalg.norm(points - centres[found], axis=1).mean() < 9000 / np.sqrt(len(sizes))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "name"}, "dates or numbers"),
        ({"time": "tiem"}, "Did you mean 'time'"),
        ({"space": ("height", "lon")}, "Latitudes must lie within 90"),
        ({"space": ("lat", "lon", "height")}, "a pair"),
        ({"time": np.arange(3)}, "one value for each"),
    ],
)
def test_bad_axes_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        de.select(FORMULA, long(archive()).assign(name="a", height=500.0), **options)


def test_real_rain_does_not_follow_made_up_predictors(real_data):
    rain = xr.open_dataset(real_data / "climdiv_prcp.nc")["climdiv_prcp_inches"]
    yearly = rain.sel(time=slice("1959", "2018")).resample(time="YS").sum().to_dataset(name="y")
    fooled = 0
    for seed in range(10):
        made_up, angle = archive(seed, 1, 60), seed * 0.6
        slope = np.cos(angle) * yearly["lat"] / 3 + np.sin(angle) * yearly["lon"] / 6
        data = yearly.assign(index=("time", made_up["index"].values), wave=np.sin(slope + seed))
        fooled += bool(de.select("y ~ index + wave + (1 | instance)", data).selected)
    assert fooled <= 1
