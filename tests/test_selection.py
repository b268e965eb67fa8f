"""The rule, the searches, τ and stability."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import TRUE, arrays, frame, with_t_statistics
from scipy import stats

import dask_evalue as de
from dask_evalue.selection.expansion import Expansion
from dask_evalue.selection.sweep import Sweep


@pytest.mark.parametrize("depth", ["mahalanobis", "projection", "halfspace", "marginal"])
@pytest.mark.parametrize("search", ["stepwise", "drop-one"])
def test_each_depth_and_search_finds_the_truth(depth, search):
    result = de.select_arrays(*arrays(p=5), depth=depth, search=search, n_resamples=400)
    assert result.selected == TRUE


@given(st.integers(0, 999), st.sampled_from(["stepwise", "drop-one"]), st.floats(0, 0.95))
def test_a_free_term_is_selected_exactly_when_its_evalue_is_lower(seed, search, rho):
    X, y = arrays(80, 10, seed, rho, effect=0.3)
    table = de.select_arrays(X, y, search=search, n_resamples=200).table
    free = table[table["status"] == "free"]
    assert (free["selected"] == (free["evalue"] < free["reference"])).all()
    assert len(free) >= 9 and table["stability"].between(0, 1).all()


def test_pure_noise_seldom_gives_a_term():
    runs = (de.select_arrays(*arrays(1000, 60, seed, effect=0)) for seed in range(100))
    assert np.mean([not result.selected for result in runs]) >= 0.9


@pytest.mark.parametrize("depth", ["mahalanobis", "projection", "marginal"])
@pytest.mark.parametrize(("n", "p"), [(64, 20), (1024, 6)])
def test_the_cut_is_the_documented_one_and_decides(depth, n, p):
    cut = stats.t.isf(stats.norm.sf(np.sqrt(np.log(n) + np.log(p))), n - p - 1)
    X, y = with_t_statistics([20, 1.08 * cut, 0.92 * cut], n, p)
    result = de.select_arrays(X, y, depth=depth, n_resamples=4000)
    assert_allclose(result.table["cut"], cut)
    assert result.selected == ["x0", "x1"]


def test_a_rare_level_is_not_selected_for_its_small_residuals():
    X, y = arrays(200, 4)
    X[:, 3], y[:2] = np.arange(200) < 2, 3 + X[:2, :3].sum(axis=1)  # two errors of 1
    result = de.select_arrays(X, y)
    assert result.full.coef["x3"] / result.full.stderr["x3"] > 2 * result.table["cut"]["x0"]
    assert result.selected == TRUE


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("tau", ["auto", [1, 2.5, 5, 9]])
def test_the_path_plot_agrees_with_the_result(family, tau):
    X, y = arrays(150, 6, effect=0.6)
    result = de.select_arrays(X, y if family == "gaussian" else y > 2, family=family, tau=tau)
    ax = result.plot("path")
    curves = {line.get_label(): line.get_xydata() for line in ax.lines}
    plt.close(ax.figure)
    models = {result.tau: result.selected} if tau == "auto" else result.path["selected"]
    for term, row in result.table.iterrows():
        taus, ratios = curves[term].T
        assert np.interp(result.tau, taus, ratios) == pytest.approx(row.evalue / row.reference)
        for tried, model in models.items():
            assert (np.interp(tried, taus, ratios) < 1) == (term in model)
    assert set(result.table.index) <= {text.get_text() for text in ax.get_legend().get_texts()}


def test_extended_bic_is_that_of_a_fresh_fit():
    X, y = arrays(200, 8, effect=0.25)
    path = de.select_arrays(X, y, tau=[0.5, 3, 50]).path
    expected = []
    for model in path["selected"]:
        design = np.column_stack([np.ones(200), *(X[:, int(name[1:])] for name in model)])
        expected.append(200 * np.log(np.linalg.lstsq(design, y)[1][0]) + len(model) * np.log(1600))
    assert path["n_selected"].is_unique
    assert_allclose(np.diff(path["score"]), np.diff(expected))


def test_paper_mode_sets_defaults_that_explicit_options_beat():
    result = de.select_arrays(*arrays(), method="paper")
    assert (result.depth, result.bootstrap, result.tau) == ("marginal", "gamma", np.log(400))
    assert (result.options["drop"], result.options["search"]) == ("zero", "drop-one")
    assert de.select_arrays(*arrays(), method="paper", tau=2).tau == 2


def test_stepwise_keeps_one_of_two_twins_that_drop_one_loses():
    data = frame(p=5)
    data["twin"] = data["x0"] + 0.02 * np.random.default_rng(5).normal(size=400)
    assert de.select("y ~ .", data, search="drop-one").selected == ["x1", "x2"]
    result = de.select("y ~ .", data)
    assert len({"x0", "twin"} & set(result.selected)) == 1
    assert list(result.table.loc[["x0", "twin"], "stands_in_for"]) == ["twin", "x0"]
    assert result.table.loc[["x0", "twin"], "stability"].sum() == pytest.approx(1, abs=0.05)
    assert "stands in for" in result.summary()


def test_stepwise_finds_terms_that_matter_only_together():
    X, _ = arrays(300, 8, rho=0.999)
    y = 12 * (X[:, 3] - X[:, 4]) + np.random.default_rng(9).normal(size=300)
    assert all(abs(stats.pearsonr(column, y)[0]) * np.sqrt(300) < 2.5 for column in X.T)
    assert de.select_arrays(X, y).selected == ["x3", "x4"]


@pytest.mark.parametrize("seed", range(5))
def test_the_selected_model_is_the_best_subset_of_its_size(seed):
    X, y = arrays(150, 9, seed, rho=0.85, effect=0.5)

    def rss(columns):
        return np.linalg.lstsq(np.column_stack([np.ones(150), X[:, columns]]), y)[1][0]

    found = np.flatnonzero(de.select_arrays(X, y).table["selected"])
    assert 0 < len(found) < 9
    assert tuple(found) == min(combinations(range(9), len(found)), key=rss)


@given(st.lists(st.integers(0, 5), max_size=12))
def test_sweeps_give_the_t_statistics_of_a_fresh_fit(toggles):
    random = np.random.default_rng(0)
    root, response = np.linalg.qr(random.normal(size=(9, 6)), "r"), random.normal(size=6)
    deviations = random.normal(size=(1, 2, 50, 6))
    sweep = Sweep(Expansion(root, response, deviations, np.arange(6), [frozenset()] * 6))
    for term in toggles:
        sweep.toggle(term)
    for term in range(6):
        model = sorted(sweep.terms | {term})
        influence = np.linalg.pinv(root[:, model])[model.index(term)]
        square = (influence @ response) ** 2 / np.mean((deviations[0, 1] @ influence) ** 2)
        assert sweep.strengths()[term] == pytest.approx(square)


def test_an_interaction_keeps_its_main_effects():
    data = frame(p=4, rho=0, effect=0).eval("y = y + x0 * x1")
    for search in ("stepwise", "drop-one"):
        result = de.select("y ~ (x0 + x1 + x2)**2", data, search=search)
        assert result.selected == ["x0", "x1", "x0:x1"]
        assert result.table.loc["x0", "status"] == "held"


def test_forced_terms_stay_and_have_no_evalue():
    result = de.select("y ~ .", frame(), keep=["x7"])
    assert result.selected == [*TRUE, "x7"]
    assert result.table.loc["x7", "status"] == "forced"
    with pytest.raises(ValueError, match="not a coordinate"):
        result.evalue(drop=["x7"])
    assert de.select("y ~ x0", frame(), keep="x0").selected == ["x0"]


def test_candidate_models_are_ordered_as_the_paper_says():
    result = de.select("y ~ .", frame(), search="drop-one")
    assert result.evalue() == pytest.approx(result.table["reference"].iloc[0])
    assert_allclose([result.evalue(drop=[t]) for t in result.table.index], result.table["evalue"])
    adequate = [result.evalue(drop=[f"x{j}" for j in range(k, 8)]) for k in range(8, 2, -1)]
    assert adequate == sorted(adequate) and result.evalue(drop=["x0"]) < adequate[0]
    assert result.evalue(fix={"x0": 1}) > result.evalue() > result.evalue(fix={"x0": 2})


@pytest.mark.parametrize("tune", [None, "ebic", "cv", "holdout"])
def test_a_grid_is_tuned(tune):
    held_out = frame(4000, 12, seed=1) if tune == "holdout" else None
    result = de.select("y ~ .", frame(p=12), tau=[0.1, 4, 100], tune=tune, validation=held_out)
    assert (result.tau, result.selected, result.tune) == (4, TRUE, tune or "ebic")
    assert list(result.path["chosen"]) == [False, True, False]
    if tune == "holdout":
        error = np.mean((result.predict(held_out) - held_out["y"]) ** 2)
        assert result.path.loc[4, "score"] == pytest.approx(error)


def test_stability_is_the_chance_of_passing_the_cut_again():
    X, y = arrays(1000, 3, rho=0, effect=0)
    y = y + X @ [1, 0.04, 0]
    result = de.select_arrays(X, y, search="drop-one", depth="marginal", tau=4, n_resamples=4000)
    t = abs(result.full.coef / result.full.stderr)[1:]
    expected = pd.Series(stats.norm.cdf(t - 4 * 0.6745) + stats.norm.cdf(-t - 4 * 0.6745), t.index)
    assert_allclose(result.table["stability"], expected, atol=0.04)
    assert 0.1 < expected["x1"] < 0.9


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"dept": "marginal"}, TypeError, "Did you mean 'depth'"),
        ({"intercept": False}, TypeError, "arrays only"),
        ({"depth": "tukey"}, ValueError, "depth must be one of .* 'tukey'"),
        ({"family": "normal"}, ValueError, "family must be one of"),
        ({"tau": -1}, ValueError, "positive number"),
        ({"tau": 3, "tune": "cv"}, ValueError, "Give a list"),
        ({"tune": "holdout"}, ValueError, "must come together"),
        ({"n_resamples": 5}, ValueError, "from 20 up"),
        ({"n_resamples": 10**7}, ValueError, "past the limit"),
        ({"random_state": None}, ValueError, "whole number"),
        ({"refit": True, "bootstrap": "normal"}, ValueError, "Use 'gamma' or 'blb'"),
        ({"keep": ["x99"]}, ValueError, "keep must name terms"),
        ({"weights": "w"}, ValueError, "'w' is not in the data"),
        ({"na_values": {"z": [0]}}, ValueError, "'z'"),
        ({"client": "tcp://127.0.0.1:1"}, TypeError, "distributed.Client"),
    ],
)
def test_a_bad_option_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        de.select("y ~ .", frame(), **options)


@pytest.mark.parametrize("formula", ["y ~ bs(x, df=6) + z", "y ~ exp(2 * x) + z"])
def test_a_row_of_extreme_leverage_does_not_hide_a_strong_term(formula):
    for seed in range(8):
        x, z, noise = np.random.default_rng(seed).normal(size=(3, 200))
        data = {"x": x, "z": z, "y": np.exp(2 * x) + noise}
        for options in ({}, {"fwer": 0.05}):
            assert de.select(formula, pd.DataFrame(data), **options).table["selected"].iloc[0]
