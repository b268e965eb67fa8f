"""Least squares, against statsmodels and NIST's certified values."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import TRUE, arrays, frame, grouped

import dask_evalue as de

FULL, SMALL = "y ~ x0 + x1 + x2 + x3 + x4", "y ~ x0 + x1 + x2"


def assert_fit(fit, expected):
    assert list(fit.coef.index) == list(expected.params.index)
    assert_allclose(fit.coef, expected.params, rtol=1e-10)
    assert_allclose(fit.stderr, expected.bse, rtol=1e-9)
    assert fit.scale == pytest.approx(expected.scale)


@pytest.mark.parametrize(("method", "errors"), [(None, "HC2"), ("paper", "HC0")])
def test_both_fits_match_statsmodels(method, errors):
    data = frame(p=5)
    result = de.select(FULL, data, method=method)
    assert result.selected == TRUE and result.fit.cov_type == errors
    assert_fit(result.full, smf.ols(FULL, data).fit(cov_type=errors))
    assert_fit(result.fit, smf.ols(SMALL, data).fit(cov_type=errors))


@pytest.mark.parametrize("as_array", [False, True])
def test_weights_and_offsets_match_statsmodels(as_array):
    random = np.random.default_rng(1)
    data = frame(p=5).assign(w=random.uniform(0.2, 3, 400), base=random.normal(size=400))
    roles = {"weights": "w", "offset": "base"}
    roles = {role: data[name].to_numpy() for role, name in roles.items()} if as_array else roles
    result = de.select(FULL, data.assign(y=data["y"] + data["base"]), **roles)
    assert_fit(result.full, smf.wls(FULL, data, weights=data["w"]).fit(cov_type="HC2"))


def test_groups_give_statsmodels_cluster_errors():
    data = grouped()
    result = de.select("y ~ .", data, groups="g")
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data["g"]}}
    assert (result.units, result.n_units) == ("groups", 60)
    assert_fit(result.full, smf.ols(FULL, data).fit(**clustered))
    assert_fit(result.fit, smf.ols(SMALL, data).fit(**clustered))


def test_whole_weights_give_the_coefficients_of_repeated_rows():
    X, y = arrays()
    counts = np.random.default_rng(0).integers(0, 4, len(y))
    repeated = de.select_arrays(X.repeat(counts, axis=0), y.repeat(counts))
    weighted = de.select_arrays(X, y, weights=counts)
    assert_allclose(weighted.full.coef, repeated.full.coef)
    assert weighted.missing == {"zero weight": np.sum(counts == 0)}


def test_without_an_intercept():
    data = frame(p=5).eval("y = y - 2")
    expected = smf.ols(FULL + " - 1", data).fit(cov_type="HC2")
    assert_fit(de.select(FULL + " - 1", data).full, expected)
    assert_fit(de.select_arrays(data.drop(columns="y"), data["y"], intercept=False).full, expected)


def digits(values, certified):
    return -np.log10(max(abs(values / certified - 1).max(), 1e-16))


@pytest.mark.filterwarnings("ignore:The terms fit .* perfectly")
@pytest.mark.parametrize(
    ("name", "plain_qr"),
    {
        "Norris": 12.5,
        "Pontius": 13.9,
        "NoInt1": 14.7,
        "Longley": 10.9,
        "Wampler1": 9.3,
        "Filip": 8.1,
    }.items(),
)
def test_nist_digits(real_data, name, plain_qr):
    path = real_data / "nist" / f"{name}.dat"
    certified = np.array(re.findall(r"^\s+B\d+\s+(\S+)\s+\S+\s*$", path.read_text(), re.M), float)
    rows, intercept = np.loadtxt(path, skiprows=60), name != "NoInt1"
    X = rows[:, 1:]
    if X.shape[1] == 1:
        X = X ** np.arange(1, len(certified) + 1 - intercept)
    result = de.select_arrays(X, rows[:, 0], intercept=intercept)
    assert digits(result.full.coef.to_numpy(), certified) >= min(plain_qr - 1.5, 10)


def test_units_never_change_the_selection():
    X, y = arrays(p=6)
    scales, shifts = 10.0 ** np.array([-5, 5, -2, 0, 3, -2]), np.array([0, 0, 1e6, 0, 0, 1e6])
    for depth in ("mahalanobis", "projection", "marginal"):
        options = {"depth": depth, "n_resamples": 200}
        plain = de.select_arrays(X, y, **options)
        scaled = de.select_arrays(X * scales + shifts, 1e3 * y, **options)
        assert_allclose(scaled.table["evalue"], plain.table["evalue"], atol=1e-5)
        assert_allclose(scaled.full.coef[1:] * scales / 1e3, plain.full.coef[1:], atol=1e-7)


@pytest.mark.parametrize("dtype", ["float32", "int8", "uint8", "bool"])
def test_narrow_types_give_float64_answers(dtype):
    X, y = arrays()
    X = (X > 0 if dtype == "bool" else np.clip(60 + 20 * X, 0, 127)).astype(dtype)
    exact = de.select_arrays(X.astype(float), y)
    assert_allclose(de.select_arrays(X, y).full.coef, exact.full.coef, rtol=1e-10)


def test_constants_and_copies_are_named_and_left_out():
    data = frame(p=4)
    data["flat"] = 0.1 + 1e-16 * np.sign(data["x3"])
    data["copy"] = (data["x0"] / 1000).astype("float32")
    with pytest.warns(
        de.EValueWarning, match="'flat' is constant; 'copy' is a combination of 'x0'"
    ):
        result = de.select("y ~ .", data)
    assert result.selected == TRUE and set(result.aliased) == {"flat", "copy"}
    assert list(result.table.loc[["flat", "copy"], "status"]) == ["aliased"] * 2


def test_a_perfect_fit_gives_its_coefficients_and_a_warning():
    X, _ = arrays()
    with pytest.warns(de.EValueWarning, match="perfectly"):
        result = de.select_arrays(X, 1 + 2 * X[:, 1] - X[:, 5])
    pd.testing.assert_series_equal(
        result.coef, pd.Series({"Intercept": 1.0, "x1": 2.0, "x5": -1.0}, name="coef")
    )
