"""P-values, error rates, sets and intervals."""

import json
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import TRUE, arrays, assert_same, binary, frame, grouped
from scipy import stats
from statsmodels.stats.multitest import multipletests
from weather import archive, independent

import dask_evalue as de
from dask_evalue.selection.max_t import MaxT
from dask_evalue.selection.rates import Family

pytestmark = pytest.mark.filterwarnings("ignore::dask_evalue.EValueWarning")
PROCEDURES = {"fdr": "fdr_bh", "fwer": "holm"}
MODELS = {
    "linear": lambda **o: de.select("y ~ .", frame(200, 12, effect=0.2), **o),
    "logistic": lambda **o: de.select_arrays(*binary(150, 8), family="binomial", **o),
    "groups": lambda **o: de.select("y ~ .", grouped(), groups="g", **o),
    "mixed": lambda **o: de.select("y ~ . + (1 | g)", grouped(), **o),
    "factor": lambda **o: de.select("y ~ x0 + x4 + C(g % 4)", grouped(), **o),
    "archive": lambda **o: de.select("y ~ .", archive(effect=0.06), **o),
    "wide": lambda **o: de.select_arrays(*arrays(160, 400), **o),
}


def pair(seed=0, n=300, effects=(0.3, 0)):
    X, _ = arrays(n, 6, seed, rho=0)
    X[:, 1] = 0.98 * X[:, 0] + 0.2 * X[:, 1]
    return X, X[:, :2] @ effects + np.random.default_rng([seed, 1]).normal(size=n)


def test_pvalues_are_hc2_tests_on_bell_and_mccaffreys_degrees():
    X, y = arrays(300, 5, effect=0.15)
    design = sm.add_constant(X)
    fitted, weights = sm.OLS(y, design).fit(cov_type="HC2"), np.linalg.pinv(design) ** 2
    freedom = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    result = de.select_arrays(X, y)
    assert_allclose(
        result.table["pvalue"], (2 * stats.t.sf(abs(fitted.tvalues), freedom))[1:], rtol=0.03
    )
    assert_allclose(result.full.cov, fitted.cov_params(), atol=1e-12)
    assert_allclose(result.table["coef"].dropna(), result.coef.drop("Intercept"))
    assert_allclose(result.table["stderr"].dropna(), result.fit.stderr.drop("Intercept"))


def test_a_factor_has_one_f_test():
    data = grouped(3000).assign(f=lambda rows: rows.index % 4)
    wald = smf.ols("y ~ x0 + C(f)", data).fit(cov_type="HC2").wald_test_terms(scalar=True)
    found = de.select("y ~ x0 + C(f)", data).table.loc["C(f)", "pvalue"]
    assert found == pytest.approx(wald.table.loc["C(f)", "pvalue"], abs=0.01)


def test_a_group_level_term_is_tested_on_the_groups_degrees():
    random, g = np.random.default_rng(3), np.arange(240) // 20
    x, y = random.normal(size=12), random.normal(size=12)[g] + random.normal(size=240)
    result = de.select("y ~ x + (1 | g)", pd.DataFrame({"x": x[g], "y": y + 0.5 * x[g], "g": g}))
    on_means = stats.linregress(x, y.reshape(12, 20).mean(axis=1) + 0.5 * x)
    assert result.table.loc["x", "pvalue"] == pytest.approx(on_means.pvalue, rel=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
@pytest.mark.parametrize("weighted", [False, True])
def test_log_likelihoods_are_those_of_statsmodels(family, weighted):
    (X, y), families = arrays(300, 3, effect=0.3), sm.families
    y = {"gaussian": y, "binomial": 1.0 * (y > 2), "poisson": np.round(abs(y)), "gamma": abs(y)}[
        family
    ]
    weights = 1.0 + np.arange(300) % 3 if weighted else None
    own = (
        families.Gamma(families.links.Log())
        if family == "gamma"
        else getattr(families, family.title())()
    )
    expected = sm.GLM(y, sm.add_constant(X), own, var_weights=weights).fit(tol=1e-12).llf
    found = de.select_arrays(X, y, family=family, weights=weights).full.log_likelihood
    assert found == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("kind", PROCEDURES)
@given(pvalues=st.lists(st.floats(1e-6, 0.3), min_size=1, max_size=30))
def test_with_no_sets_the_rules_are_the_textbook_ones(kind, pvalues):
    family = Family(kind, 0.1234, np.array(pvalues), np.empty(0), np.full(len(pvalues), -1))
    expected = multipletests(pvalues, 0.1234, PROCEDURES[kind])[0]
    assert family.passing(family.levels())[0].tolist() == expected.tolist()


@pytest.mark.parametrize("kind", PROCEDURES)
@given(seed=st.integers(0, 1000))
def test_a_cell_foresees_whatever_the_map_decides(kind, seed):
    random, set_of = np.random.default_rng(seed), np.array([0, 0, -1, 1, 1, 1, -1])
    terms, sets = random.random((6, 7)) ** 4, random.random((6, 2)) ** 4
    whole = Family(kind, 0.2, terms, sets, set_of)
    passing, passed_sets = whole.passing(whole.levels())
    assert not (passing[:, set_of >= 0] & ~passed_sets[:, set_of[set_of >= 0]]).any()
    for tile in (slice(0, 1), slice(1, 6)):
        cells, outcomes, _ = Family(kind, 0.2, terms[tile], sets[tile], set_of).outcomes(6)
        right = (outcomes == passing[tile][cells]).all(axis=1)
        assert cells[right].tolist() == list(range(len(terms[tile])))


@pytest.mark.parametrize("rho", [0, 0.5, 0.95])
@pytest.mark.parametrize("rate", [0.05, 1e-3])
def test_max_t_agrees_with_the_multivariate_normal(rho, rate):
    correlation = rho + (1 - rho) * np.eye(4)
    cut = stats.norm.isf(MaxT(correlation, 0).level(rate) / 2)
    shared = np.linspace(-9, 9, 4001)
    tails = [
        stats.norm.cdf((side * cut - rho**0.5 * shared) / (1 - rho) ** 0.5) for side in (1, -1)
    ]
    inside = np.trapezoid((tails[0] - tails[1]) ** 4 * stats.norm.pdf(shared), shared)
    assert 1 - inside == pytest.approx(rate, rel=0.05)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("bootstrap", ["auto", "gamma", "blb"])
def test_a_rate_selects_by_evalues_exactly_what_its_tests_reject(kind, bootstrap):
    table = MODELS[kind](fdr=0.1, bootstrap=bootstrap).table.query("status == 'free'")
    assert table["selected"].tolist() == multipletests(table["pvalue"], 0.1, "fdr_bh")[0].tolist()
    assert table["selected"].equals(table["evalue"] < table["reference"])


@pytest.mark.parametrize(
    "options", [{"depth": "projection"}, {"depth": "marginal"}, {"refit": True}], ids=str
)
def test_other_clouds_select_the_same_under_a_rate(options):
    data = frame(500, 6, effect=0.12)
    expected = de.select("y ~ .", data, fwer=0.05).selected
    assert expected and de.select("y ~ .", data, fwer=0.05, **options).selected == expected


def test_the_rates_and_the_intervals_hold_over_many_samples():
    shares, errors, covered = [], [], []
    for seed in range(150):
        X, y = arrays(120, 10, seed, effect=0.35)
        found = de.select_arrays(X, y, fdr=0.2, n_resamples=100).selected
        strict = de.select_arrays(X, y, fwer=0.2, n_resamples=100)
        shares.append(len(set(found) - set(TRUE)) / max(len(found), 1))
        errors.append(bool(set(strict.selected) - set(TRUE)))
        intervals, truth = strict.conf_int(0.8), [2, *[0.35] * 3, *[0] * 7]
        covered.append(((intervals["lower"] < truth) & (truth < intervals["upper"])).all())
    assert 0.08 < np.mean(shares) < 0.2 and 0.08 < np.mean(errors) < 0.26
    assert 0.74 < np.mean(covered) < 0.92


def test_noise_wider_than_its_rows_is_tested_on_other_rows():
    results = [de.select_arrays(*arrays(80, 300, seed, effect=0), fwer=0.1) for seed in range(30)]
    assert sum(bool(result.selected) for result in results) <= 6
    X, y = arrays(160, 400)
    result = de.select_arrays(X, y, fwer=0.05)
    assert result.selected == TRUE and len(result.conf_int()) == len(result.full.coef)
    assert_allclose(result.coef, sm.OLS(y, sm.add_constant(X[:, :3])).fit().params)


def test_a_mixed_model_is_split_by_its_levels():
    result = de.select("y ~ . + (1 | g)", grouped(p=12), screen="isis", fwer=0.05)
    assert result.selected == TRUE
    assert len(result.full.random_effects["g"]) < len(result.fit.random_effects["g"]) == 60


def test_after_screening_on_all_rows_nothing_is_claimed():
    result = MODELS["wide"]()
    assert result.table["pvalue"].isna().all() and "No error rate" in result.summary()
    with pytest.raises(ValueError, match="Pass fdr= or fwer="):
        result.conf_int()


def test_a_rate_adds_no_pass():
    def reads(**options):
        (X, y), seen = arrays(), []
        lazy = dask.array.from_array(X).map_blocks(lambda b: seen.append(len(b)) or b, dtype=float)
        with dask.config.set({"evalue.cache-size": 0}):
            de.select_arrays(lazy, y, **options)
        return seen.count(len(X))

    assert reads(fdr=0.1) == reads(fwer=0.1) == reads() == 2


def test_collinear_terms_are_found_as_a_set():
    results = [de.select_arrays(*pair(seed), fdr=0.1) for seed in range(10)]
    assert all(result.sets.loc["x0 or x1", "selected"] for result in results)
    assert sum("x0" in result.selected for result in results) <= 3
    result, (X, y) = results[0], pair(0)
    best, coef = result.sets.loc["x0 or x1", ["best", "coef"]]
    alone = sm.OLS(y, sm.add_constant(X[:, [int(best[1]), 2, 3, 4, 5]])).fit()
    assert coef == pytest.approx(alone.params[1]) and "x0 or x1: selected" in result.summary()
    assert de.select("y ~ .", frame()).sets.empty


def test_members_whose_effects_offset_are_not_barred_by_their_set():
    assert de.select_arrays(*pair(effects=(2, -2)), fwer=0.05).selected[:2] == ["x0", "x1"]


def test_a_null_set_has_a_fair_pvalue():
    results = (de.select_arrays(*pair(seed, 100, (0, 0)), n_resamples=20) for seed in range(200))
    assert 0.04 < np.mean([result.sets["pvalue"].iloc[0] < 0.1 for result in results]) < 0.14


def test_a_forced_term_has_a_pvalue_and_spends_none_of_the_rate():
    table = MODELS["linear"](fdr=0.1, keep="x11").table
    assert table.loc["x11", "selected"] and table.loc["x11", "pvalue"] > 0.01
    free = table.drop("x11")
    assert free["selected"].tolist() == multipletests(free["pvalue"], 0.1, "fdr_bh")[0].tolist()


@pytest.mark.parametrize("kind", PROCEDURES)
def test_a_maps_rate_holds_over_all_its_stations(kind, client):
    data = independent(stations=40, steps=100, effect=0.3).chunk(station=15)
    lazy = de.select_each("y ~ true + index + field", data, by="station", **{kind: 0.1})
    assert dask.is_dask_collection(lazy["selected"].data)
    maps = lazy.compute(scheduler=client)
    expected = multipletests(maps["pvalue"].values.ravel(), 0.1, PROCEDURES[kind])[0]
    assert maps["selected"].values.ravel().tolist() == expected.tolist() and 0 < expected.sum() < 50
    assert maps["selected"].equals(maps["evalue"] < maps["reference"])
    assert ((maps["coef"] != 0) == maps["selected"]).all()


def test_a_maps_statistics_are_those_of_each_station_alone():
    data = archive(stations=3).assign(
        twin=lambda d: d["index"] + 0.1 * d["true"].isel(station=0, drop=True)
    )
    formula = "y ~ true + index + twin"
    maps = de.select_each(formula, data.isel(station=[1, 2]), by="station").sel(station=2).compute()
    alone = de.select(formula, one := data.sel(station=2))
    for name in ("pvalue", "stderr", "stability"):
        assert_allclose(maps[name], alone.table[name], rtol=1e-6)
    assert maps["set"].values.tolist() == alone.sets.index.tolist() == ["index or twin"]
    assert_allclose(maps["set_pvalue"], alone.sets["pvalue"])
    assert float(maps["r2"]) == pytest.approx(float(xr.corr(one["y"], alone.predict(one))) ** 2)


def test_worker_processes_give_the_same(client):
    for kind in ("archive", "wide"):
        assert_same(MODELS[kind](fdr=0.1, client=client), MODELS[kind](fdr=0.1))


def test_the_selector_and_a_fitted_model_take_a_rate():
    data = frame(200, 12, effect=0.2)
    X, expected = data.drop(columns="y"), MODELS["linear"](fdr=0.1)
    assert_same(de.EValueSelector(fdr=0.1).fit(X, data["y"]).result_, expected)
    assert_same(de.select_fitted(smf.ols("y ~ " + "+".join(X), data).fit(), fdr=0.1), expected)


def test_saving_and_exports_carry_it_all(tmp_path):
    result = de.select_arrays(*pair(), fdr=0.1)
    result.save(tmp_path / "result.zarr")
    loaded = de.load(tmp_path / "result.zarr")
    for part in (lambda r: r.sets, lambda r: r.conf_int(0.9), lambda r: r.full.cov):
        pd.testing.assert_frame_equal(part(loaded), part(result))
    exported = json.loads(loaded.to_json())
    assert exported["sets"][0]["terms"] == ["x0", "x1"] and exported["options"]["fdr"] == 0.1
    assert exported["full"]["log_likelihood"] == result.full.log_likelihood
    assert "pvalue" in result.to_csv() and "x0 or x1" in result.to_csv()


def test_format_1_says_what_it_never_stored(tmp_path):
    old = de.load(Path(__file__).with_name("format1") / "result.zarr")
    for ask in (old.conf_int, lambda: old.sets, lambda: old.dependence, lambda: old.full.cov):
        with pytest.raises(ValueError, match="saved in format 1"):
            ask()
    old.save(tmp_path / "again.zarr")
    assert de.load(tmp_path / "again.zarr").to_json() == old.to_json()


def test_the_forest_plot_crosses_zero_where_the_intervals_do():
    result = de.select("y ~ .", frame())
    ax, intervals = result.plot("coefficients"), result.conf_int().drop("Intercept")
    centres = {y: x for bars in ax.containers for x, y in bars.lines[0].get_xydata()}
    excluded = (intervals["lower"] > 0) | (intervals["upper"] < 0)
    assert [abs(centres[row]) > 1 for row in range(8)] == excluded.tolist()
    assert [label.get_text() for label in ax.get_yticklabels()] == intervals.index.tolist()


@pytest.mark.parametrize(
    "options",
    [
        *({"fdr": level} for level in (0, 1, 10, "0.1", True)),
        *({"fdr": 0.1, **other} for other in ({"fwer": 0.1}, {"tau": 3}, {"tune": "cv"})),
        {"fwer": 0.1, "search": "stepwise"},
    ],
    ids=str,
)
def test_a_rate_that_cannot_apply_is_refused(options):
    with pytest.raises(ValueError, match=r"between 0 and 1|cannot be combined"):
        de.select("y ~ .", frame(), **options)
