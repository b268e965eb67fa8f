"""Mixed models, against lme4's frozen answers and a dense computation."""

import json

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from lme4.cases import ANSWERS, CASES, FIXED, simulate
from numpy.testing import assert_allclose
from samples import TRUE, assert_same, grouped

import dask_evalue as de

DATA = simulate()


@pytest.mark.filterwarnings("ignore:The mixed model is on the boundary")
@pytest.mark.parametrize("case", CASES)
def test_fits_match_lme4(case):
    expected = json.loads(ANSWERS.read_text())[case]
    weights = "w" if case == "weighted" else None
    formula, lazy = f"{FIXED} + {CASES[case]}", dd.from_pandas(DATA, 3)
    result = de.select(formula, lazy, weights=weights, keep=TRUE)
    fit = result.full
    assert fit.converged and fit.boundary == (case == "zero variance")
    assert_allclose(fit.reml_criterion, expected["criterion"], rtol=0, atol=1e-5)
    assert_allclose(fit.coef, expected["coef"], atol=1e-5)
    assert_allclose(fit.stderr, expected["stderr"], rtol=1e-4)
    assert_allclose(np.sqrt(fit.scale), expected["sigma"], rtol=1e-5)
    spreads = np.concatenate([np.diag(matrix) for matrix in fit.random_cov.values()]) ** 0.5
    assert_allclose(np.sort(spreads), expected["sd"], atol=1e-4)
    assert_allclose(result.predict(DATA[:5]), expected["fitted"], atol=1e-4)


def test_the_refit_is_a_reml_fit_of_its_own():
    result = de.select("y ~ . + (1 | g)", grouped())
    alone = de.select("y ~ x0 + x1 + x2 + (1 | g)", grouped()).full
    assert result.selected == TRUE
    assert result.fit.reml_criterion == pytest.approx(alone.reml_criterion, abs=1e-7)
    assert_allclose(result.coef, alone.coef, atol=1e-8)


def test_the_criterion_at_the_fitted_variances_is_the_dense_one():
    fit = de.select(f"{FIXED} + (1 + x0 | a) + (1 | c)", DATA).full
    X, y = np.column_stack([np.ones(900), DATA[TRUE]]), DATA["y"].to_numpy()
    a, c = (np.equal.outer(DATA[name].to_numpy(), DATA[name].to_numpy()) for name in "ac")
    V = a * (X[:, :2] @ fit.random_cov["a"].to_numpy() @ X[:, :2].T)
    V += c * fit.random_cov["c"].iloc[0, 0] + fit.scale * np.eye(900)
    solved = np.linalg.solve(V, np.column_stack([X, y]))
    information = X.T @ solved[:, :-1]
    beta = np.linalg.solve(information, X.T @ solved[:, -1])
    determinants = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
    criterion = determinants + (y - X @ beta) @ solved[:, -1] + 896 * np.log(2 * np.pi)
    assert_allclose(fit.coef, beta)
    assert fit.reml_criterion == pytest.approx(criterion, abs=1e-7)


@pytest.mark.parametrize(
    ("n_groups", "options", "units"),
    [
        (100, {}, "levels of g"),
        (10, {}, "model covariance"),
        (10, {"bootstrap": "gamma"}, "whitened rows"),
        (60, {"method": "paper"}, "levels of g"),
        (100, {"bootstrap": "blb"}, "levels of g"),
        (100, {"bootstrap": "moon", "depth": "projection"}, "levels of g"),
        (100, {"bootstrap": "sdb", "search": "drop-one"}, "levels of g"),
        (150, {"refit": True, "tau": 2.8}, "levels of g"),
        (100, {"tau": [4, 40, 400], "tune": "cv"}, "levels of g"),
    ],
)
def test_what_is_resampled_is_said_and_chunks_do_not_matter(n_groups, options, units):
    data, options = grouped(n_groups=n_groups), {"n_resamples": 200} | options
    result = de.select("y ~ . + (1 | g)", data, **options)
    assert (result.selected, result.units) == (TRUE, units)
    assert_same(de.select("y ~ . + (1 | g)", dd.from_pandas(data, 4), **options), result)


def test_predictions_with_and_without_groups():
    data = grouped().astype({"g": str})
    result = de.select("y ~ . + (1 | g)", data)
    fixed = result.coef["Intercept"] + data[TRUE] @ result.coef[TRUE]
    modes = result.fit.random_effects["g"]["Intercept"]
    assert_allclose(result.predict(data), fixed + data["g"].map(modes))
    assert_allclose(result.predict(data[TRUE], random_effects=False), fixed)
    assert_allclose(result.predict(data.assign(g="new")), fixed)


def test_a_zero_variance_is_warned_of():
    with pytest.warns(de.EValueWarning, match="boundary"):
        assert de.select(f"{FIXED} + (1 | idle)", DATA).full.random_cov["idle"].iloc[0, 0] == 0


@pytest.mark.filterwarnings("ignore:The random slope")
@pytest.mark.parametrize(
    ("random", "options", "message"),
    [
        ("(1 | one)", {}, "at least 2 levels"),
        ("(1 | row)", {}, "fewer levels than rows"),
        ("(1 + one | a)", {}, "must not be collinear"),
        ("(1 | a) + (1 | c)", {"bootstrap": "blb"}, "are crossed"),
        ("(1 | a)", {"groups": "c"}, "span several"),
        ("x0 * (1 | a)", {}, "on its own"),
    ],
)
def test_impossible_models_are_refused(random, options, message):
    with pytest.raises(ValueError, match=message):
        de.select(f"{FIXED} + {random}", DATA.assign(one=1, row=range(900)), **options)


def test_crossed_levels_have_a_limit():
    with (
        dask.config.set({"evalue.limits.crossed-levels": 10}),
        pytest.raises(ValueError, match="coarser factor"),
    ):
        de.select(f"{FIXED} + (1 | a) + (1 | c)", DATA)
