"""Calls that ask the same question get the same answer, in every family."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose
from samples import assert_same, grouped, with_t_statistics

import dask_evalue as de

pytestmark = pytest.mark.filterwarnings("ignore:.*[sS]eparat")

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
each_sample = pytest.mark.parametrize(
    ("family", "seed"), [(family, seed) for family in FAMILIES for seed in range(4)]
)


def small_sample(family, seed, n=160, p=14):
    """Effects from strong to borderline. The binary response is close to separated."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, p))
    eta = X[:, :5] @ [0.6, 0.5, 0.4, 0.3, 0.22]
    y = {
        "gaussian": eta + random.normal(size=n),
        "binomial": 5 * eta > random.logistic(size=n),
        "poisson": random.poisson(np.exp(eta)),
        "gamma": random.gamma(2, np.exp(eta)),
    }
    return X, y[family].astype(float)


@each_sample
def test_weights_of_one_change_nothing(family, seed):
    X, y = small_sample(family, seed)
    plain = de.select_arrays(X, y, family=family)
    assert len(plain.selected) >= 3
    assert_same(de.select_arrays(X, y, family=family, weights=np.ones(len(y))), plain)
    assert de.select_arrays(X, y, family=family, weights=0 * y + 7).selected == plain.selected


@each_sample
def test_groups_of_one_row_change_little(family, seed):
    X, y = small_sample(family, seed)
    plain = de.select_arrays(X, y, family=family)
    alone = de.select_arrays(X, y, family=family, groups=np.arange(len(y)))
    assert len(set(plain.selected) ^ set(alone.selected)) <= 1


@each_sample
def test_a_fitted_model_selects_as_its_data_do(family, seed):
    X, y = small_sample(family, seed)
    fitted = sm.GLM(y, sm.add_constant(pd.DataFrame(X).add_prefix("x")), FAMILIES[family]).fit()
    assert_same(de.select_fitted(fitted), de.select_arrays(X, y, family=family))


@each_sample
def test_a_result_can_be_repeated_from_its_tau(family, seed):
    X, y = small_sample(family, seed)
    first = de.select_arrays(X, y, family=family)
    again = de.select_arrays(X, y, family=family, tau=first.tau)
    assert again.selected == first.selected
    assert_allclose(again.table["cut"][first.selected], first.table["cut"][first.selected], 1e-5)


def test_a_mixed_model_can_be_repeated_from_its_tau():
    data = grouped(n_groups=30).eval("by_group = g % 7")
    first = de.select("y ~ . + (1 | g)", data)
    again = de.select("y ~ . + (1 | g)", data, tau=first.tau)
    assert first.table["cut"]["by_group"] < 0.9 * first.table["cut"]["x0"]
    assert_allclose(again.table["cut"][first.selected], first.table["cut"][first.selected])


@pytest.mark.parametrize("t", [3.2, 3.65, 4.2])
def test_a_terms_fate_does_not_depend_on_the_strength_of_another(t):
    tables = [
        de.select_arrays(
            *with_t_statistics([other, t], 128, 100), screen=None, n_resamples=8000
        ).table
        for other in (6, 40)
    ]
    assert [table["selected"]["x1"] for table in tables] == [t > tables[0]["cut"]["x1"]] * 2


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_tuning_respects_groups(family):
    with_groups = without = 0
    for random in map(np.random.default_rng, range(8)):
        g = np.arange(3000) // 50
        X, eta = random.normal(size=(60, 6))[g], random.normal(size=60)[g] / 2
        y = eta + random.normal(size=3000) if family == "gaussian" else random.poisson(np.exp(eta))
        options = {"family": family, "tune": "ebic"}
        with_groups += bool(de.select_arrays(X, y, groups=g, **options).selected)
        without += bool(de.select_arrays(X, y, **options).selected)
    assert with_groups <= 1 and without >= 6


@pytest.mark.parametrize("bootstrap", [de.Moon(size=80), de.SDB(size=80), de.BLB(size=80)])
def test_one_short_station_stops_no_other(bootstrap):
    x, y = np.random.default_rng(0).normal(size=(2, 3, 300))
    y[1, 6:] = np.nan
    archive = xr.Dataset({"x": (("station", "time"), x), "y": (("station", "time"), x + y)})
    maps = de.select_each("y ~ x", archive, by="station", bootstrap=bootstrap).compute()
    assert list(maps["status"].to_numpy()) == ["ok", "too few rows", "ok"]
