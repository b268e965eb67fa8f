"""Small binary models that predict well, where Wald tests fail, against statsmodels' refits."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import assert_same
from scipy import stats

import dask_evalue as de

pytestmark = pytest.mark.filterwarnings("ignore:.*separated")

N, P, TRUE = 115, 40, [f"x{j}" for j in range(6)]
CUT = stats.t.isf(stats.norm.sf(np.sqrt(np.log(N * P))), N)


def strong(seed, n=N):
    random = np.random.default_rng(seed)
    X = pd.DataFrame(random.normal(size=(n, P))).add_prefix("x")
    return X, 1.0 * (random.logistic(size=n) < 2 * X[TRUE].sum(axis=1))


def fit(X, y, terms):
    return sm.Logit(y, sm.add_constant(X[list(terms)])).fit(disp=0)


def likelihood_ratio(X, y, terms, term):
    larger, smaller = fit(X, y, terms), fit(X, y, set(terms) - {term})
    return 2 * (larger.llf - smaller.llf)


def test_terms_that_a_wald_test_would_lose_are_kept():
    found, by_wald = 0, 0
    for X, y in map(strong, range(10)):
        found += len(set(de.select_arrays(X, y, family="binomial").selected) & set(TRUE))
        by_wald += np.sum(fit(X, y, TRUE).tvalues[TRUE] > CUT)
    assert found >= 58 and by_wald <= found - 5


def test_terms_that_mask_each_other_are_kept_if_the_likelihood_pays_for_both():
    kept = []
    for random in map(np.random.default_rng, range(30)):
        X = pd.DataFrame(random.normal(size=(200, 12))).add_prefix("x")
        X["x1"] = 0.9 * X["x0"] + np.sqrt(1 - 0.9**2) * X["x1"]
        y = 1.0 * (random.logistic(size=200) < 2 * (X["x0"] - X["x1"]) + 1.5 * X["x2"])
        ratio = 2 * (fit(X, y, ["x0", "x1", "x2"]).llf - fit(X, y, ["x2"]).llf)
        if ratio > 1.15 * 2 * np.log(X.size):
            kept.append({"x0", "x1"} <= set(de.select_arrays(X, y, family="binomial").selected))
    assert len(kept) > 15 and all(kept)


@pytest.mark.parametrize("seed", [9, 20, 41])
def test_a_term_that_fails_narrowly_takes_no_others_with_it(seed):
    result = de.select_arrays(*strong(seed, n=100), family="binomial")
    table = result.table
    assert len(set(result.selected) & set(TRUE)) >= 4
    assert (table["selected"] == (table["evalue"] < table["reference"])).all()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("given", [{}, {"weights": np.full(N, 3.0)}, {"groups": np.arange(N)}])
def test_a_close_call_is_judged_by_the_likelihood_ratio(seed, given):
    X, y = strong(seed)
    result = de.select_arrays(X, y, family="binomial", **given)
    table = result.table.loc[result.selected]
    close = table.index[~np.isclose(table["tau"], result.tau)]
    wald = abs(fit(X, y, result.selected).tvalues[close])
    ratios = np.array([likelihood_ratio(X, y, result.selected, term) for term in close])
    assert len(close) >= 2 and (wald**2 < ratios).all()
    assert_allclose(table["cut"][close], CUT * wald / np.sqrt(ratios), rtol=1e-3)


def test_a_long_table_is_not_refitted():
    result = de.select_arrays(*strong(0, n=9000), family="binomial")
    assert result.selected == TRUE and result.table["cut"].nunique() == 1


def test_noise_is_rarely_selected():
    X, random = strong(0)[0], np.random.default_rng(1)
    responses = [random.random(N) < share for share in (0.5, 0.1) for _ in range(30)]
    sizes = [len(de.select_arrays(X, y, family="binomial").selected) for y in responses]
    expected = 2 * stats.norm.sf(CUT) * P
    assert np.mean(sizes) < 2 * expected


def test_factors_and_interactions_are_checked_alike_on_workers(client):
    X, y = strong(1)
    data = X.iloc[:, :8].assign(y=y, x0=pd.cut(X["x0"], [-9, -0.5, 0.5, 9], labels=[*"abc"]))
    formula = "y ~ . + x0:x1 + x2:x3"
    expected = de.select(formula, data, family="binomial")
    assert expected.selected == TRUE and expected.table["tau"]["x0"] < expected.tau
    chunked = dd.from_pandas(data, 3)
    assert_same(de.select(formula, chunked, family="binomial", client=client), expected)
