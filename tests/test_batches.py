"""Stations that are selected in together get what each gets alone."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from statsmodels.genmod import families

import dask_evalue as de
from dask_evalue.workflows import batching, cells

BOTH = ("station", "time")
RESPONSES = {
    "gaussian": lambda random, eta: eta + random.standard_t(5, eta.shape),
    "binomial": lambda random, eta: 1.0 * (eta > random.logistic(size=eta.shape)),
    "poisson": lambda random, eta: 1.0 * random.poisson(np.exp(eta / 2)),
    "gamma": lambda random, eta: random.gamma(3, np.exp(eta / 2)),
}


def stations(seed, steps, family="gaussian", shared=False, gaps=0.0, persistence=0.0, count=6):
    """Effects lie near their cuts, and x0 and x1 are rivals."""
    random = np.random.default_rng(seed)

    def series(*shape):
        return lfilter([1], [1, -persistence], random.normal(size=(*shape, steps)))

    X = series(4, 1 if shared else count) * np.sqrt(1 - persistence**2)
    X[1] = 0.92 * X[0] + 0.39 * X[1]
    slopes = random.normal(size=(4, count, 1)) * [[[8]], [[0]], [[4]], [[2]]] / np.sqrt(steps)
    y = RESPONSES[family](random, (slopes * X).sum(axis=0) + 0.3 * series(count))
    y[random.random(y.shape) < gaps] = np.nan
    variables = {f"x{j}": ("time", x[0] + j) if shared else (BOTH, x + j) for j, x in enumerate(X)}
    variables |= {"y": (BOTH, y), "w": (BOTH, random.integers(4, size=y.shape) / 2)}
    return xr.Dataset(variables, {"time": pd.date_range("1900", periods=steps, freq="MS")})


def compare(formula, data, **options):
    """The number of stations that were left out of the batches."""
    alone, original = [], cells.Selector.one_by_one

    def counting(self, pieces):
        alone.extend(pieces)
        return original(self, pieces)

    with mock.patch.object(cells.Selector, "one_by_one", counting):
        together = de.select_each(formula, data, by="station", **options).compute()
    with mock.patch.object(batching, "_has_batches", lambda _: False):
        expected = de.select_each(formula, data, by="station", **options).compute()
    for name, values in expected.data_vars.items():
        if values.dtype.kind == "f":
            assert_allclose(together[name], values, rtol=2e-5, atol=1e-9, err_msg=name)
        else:
            assert_array_equal(together[name], values, err_msg=name)
    return len(alone)


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    steps=st.sampled_from([25, 60, 128, 200, 1100, 1500]),
    shared=st.booleans(),
    gaps=st.sampled_from([0, 0.1]),
    persistence=st.sampled_from([0, 0.5, 0.9]),
    terms=st.sampled_from(["x0 + x1 + x2 + x3", "0 + x0 + x2", "lags(x2, 0, 2) + x0", "x3"]),
    options=st.sampled_from(
        [{}, {"fdr": 0.2}, {"fwer": 0.1}, {"weights": "w"}, {"time_block": None}]
    ),
)
def test_linear_models(seed, steps, shared, gaps, persistence, terms, options):
    data = stations(seed, steps, "gaussian", shared, gaps, persistence)
    assert compare(f"y ~ {terms}", data, n_resamples=200, **options) == 0


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
@pytest.mark.parametrize(
    ("steps", "options"),
    [(1200, {}), (300, {"fdr": 0.2}), (1700, {"weights": "w", "keep": "x3", "fwer": 0.1})],
)
def test_glms(family, steps, options):
    data = stations(1, steps, family, steps == 300, 0.1 * (steps != 300), 0.6, count=4)
    assert compare("y ~ x0 + x1 + x2 + x3 + offset(w / 9)", data, family=family, **options) == 0


def test_a_link_that_is_not_canonical():
    probit = families.Binomial(families.links.Probit())
    assert compare("y ~ x0 + x2", stations(2, 700, "binomial", count=3), family=probit) == 0


@pytest.mark.parametrize("options", [{}, {"fdr": 0.1}])
def test_only_the_unusual_stations_go_alone(options):
    data = stations(3, 150, gaps=0.05, persistence=0.5, count=12).assign(
        height=("station", [*range(12)])
    )
    data["y"][0], data["y"][1, 4:], data["y"][2] = np.nan, np.nan, 1.0
    data["x0"][3, :9], data["x2"][4], data["y"][5] = np.inf, data["x0"][4], data["x0"][5]
    data["w"][6, :9] = -1
    data["x3"][7], data["y"][8, 5:9], data["x2"][9, 7] = 2.0, -999, 1e4
    assert compare("y ~ .", data, weights="w", keep="x2", **options) == 7


def test_a_separated_station_goes_alone():
    data = stations(4, 700, "binomial", count=3)
    data["y"][1] = 1.0 * (data["x0"][1] > 0)
    assert compare("y ~ x0 + x2", data, family="binomial") == 1


def test_a_shuffled_table_of_unequal_records():
    rows = stations(5, 90, persistence=0.7).to_dataframe().reset_index()
    rows = rows[rows["time"].dt.year >= 1900 + rows["station"]].sample(frac=1, random_state=0)
    assert compare("y ~ x0 + x1 + x2", rows, subset="month != 6") == 0


def test_stored_types_and_a_tile_with_no_rows():
    data = stations(6, 80, count=4).astype("float32")
    data = data.assign(wet=data["x2"] > 2, count=data["w"].astype(int))
    data["half"] = ("time", np.where(np.arange(80) % 2, "odd", "even"))
    assert compare("y ~ x0 + wet + count + half", data, n_resamples=20) == 0
    assert compare("y ~ x0 + x1", data.assign(y=data["y"] * np.nan), fdr=0.1) == 4
