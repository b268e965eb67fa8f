"""Weight schemes, refitted replicates and screening."""

import dask
import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
import zarr
from numpy.testing import assert_allclose
from samples import TRUE, arrays, assert_same, binary, grouped
from scipy import linalg, stats

import dask_evalue as de
from dask_evalue.resampling.refit import Reweighting
from dask_evalue.resampling.streams import gamma_weights, unit_keys

SCHEMES = ["gamma", "normal", "moon", "sdb", "blb"]


def deviations(result):
    """θ - θ̂ at τ = 1, by replicate."""
    cloud = result._candidates.expansion
    return cloud.deviations.reshape(-1, len(cloud.root)) @ np.linalg.inv(cloud.root).T


def test_weights_are_independent_gammas_tied_to_unit_and_replicate():
    keys = unit_keys(np.arange(2000), 0, "weights")
    weights = gamma_weights(keys, range(50))
    assert stats.kstest(weights.ravel() + 1, "expon").pvalue > 0.01
    assert abs(np.corrcoef(weights.T) - np.eye(50)).max() < 0.1
    assert abs(np.corrcoef(weights[1:].ravel(), weights[:-1].ravel())[0, 1]) < 0.02
    assert (gamma_weights(keys[5:9], range(7, 30)) == weights[5:9, 7:30]).all()


def test_gamma_replicates_are_the_papers_formula():
    X, y = arrays(p=3)
    result = de.select_arrays(X, y, method="paper", n_resamples=50)
    fit = sm.OLS(y, design := sm.add_constant(X)).fit()
    weights = gamma_weights(unit_keys(np.arange(400), 0, "weights"), range(100))
    expected = weights.T @ (design * fit.resid[:, None]) @ np.linalg.inv(design.T @ design)
    assert_allclose(deviations(result), expected[:, 1:], atol=1e-12)


def test_scarce_groups_are_resampled_at_their_cr2_residuals():
    X, y = arrays(p=3)
    groups, w = np.arange(400) % 12, np.random.default_rng(0).uniform(1, 3, 400)
    chunked = da.from_array(X, (70, 3))
    result = de.select_arrays(
        chunked, y, groups=groups, weights=w, n_resamples=50, bootstrap="gamma"
    )
    design = sm.add_constant(X) * np.sqrt(w)[:, None]
    fit, scores = sm.OLS(y * np.sqrt(w), design).fit(), []
    for rows in (groups == g for g in range(12)):
        left = np.eye(rows.sum()) - design[rows] @ fit.normalized_cov_params @ design[rows].T
        scores.append(design[rows].T @ np.linalg.solve(linalg.sqrtm(left), fit.resid[rows]))
    weights = gamma_weights(unit_keys(np.arange(12), 0, "weights"), range(100))
    expected = weights.T @ np.array(scores) @ fit.normalized_cov_params
    assert_allclose(deviations(result), expected[:, 1:], atol=1e-10)


@pytest.mark.parametrize("bootstrap", SCHEMES)
@pytest.mark.parametrize("by_group", [False, True])
def test_each_scheme_has_the_sandwichs_spread(bootstrap, by_group):
    X, y = arrays(20_000, 4)
    y += X[:, 3] * np.random.default_rng(7).normal(size=len(y))
    groups = np.arange(len(y)) % 4000 if by_group else None
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if by_group else {}
    expected = sm.OLS(y, sm.add_constant(X)).fit(**errors or {"cov_type": "HC2"}).bse[1:]
    result = de.select_arrays(X, y, bootstrap=bootstrap, groups=groups)
    assert result.bootstrap == bootstrap
    assert_allclose(deviations(result).std(axis=0), expected, rtol=0.08)
    assert_allclose(deviations(result).mean(axis=0) / expected, 0, atol=0.1)


@pytest.mark.parametrize("bootstrap", SCHEMES[1:])
def test_weak_signals_in_sorted_rows(bootstrap):
    X, y = arrays(100_000, 10, rho=0, effect=8 / 100_000**0.5)
    order = np.argsort(y)
    result = de.select_arrays(da.from_array(X[order], (20_000, 10)), y[order], bootstrap=bootstrap)
    assert result.selected == TRUE
    assert result.table["mc_error"].between(0, 0.02, "neither").all()


@pytest.mark.parametrize("bootstrap", SCHEMES)
@pytest.mark.parametrize("family", ["binomial", "huber"])
def test_each_scheme_serves_other_families_whatever_the_chunks(bootstrap, family):
    X, y = binary(3000) if family == "binomial" else arrays(3000)
    options = {"family": family, "bootstrap": bootstrap, "n_resamples": 100}
    result = de.select_arrays(X, y, **options)
    assert result.selected == TRUE
    assert_same(de.select_arrays(da.from_array(X, (1100, -1)), y, **options), result)


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    X, y = arrays(5000, 4, effect=0.1)
    scheme = de.BLB(size=300, count=6)
    runs = [de.select_arrays(X, y, bootstrap=scheme, random_state=s, tau=3) for s in range(25)]
    spread = np.std([run.table["evalue"] for run in runs], axis=0, ddof=1)
    assert_allclose(np.mean([run.table["mc_error"] for run in runs], axis=0), spread, rtol=0.5)
    assert runs[0].options["bootstrap"] == {"name": "blb", "size": 300, "count": 6}


def test_auto_draws_weights_only_for_the_paper_and_for_refits():
    assert de.select_arrays(*arrays()).bootstrap == "normal"
    assert de.select_arrays(*arrays(), method="paper").bootstrap == "gamma"
    assert de.select_arrays(*arrays(), refit=True, n_resamples=50).bootstrap == "gamma"


def test_subset_sizes_are_checked():
    with pytest.raises(ValueError, match="at most the number of units"):
        de.select_arrays(*arrays(), bootstrap=de.Moon(size=401))
    with pytest.raises(ValueError, match="more units than the 9 coefficients"):
        de.select_arrays(*arrays(), bootstrap=de.BLB(size=4))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_refitted_replicates_minimise_the_weighted_loss(family):
    X, y = binary(p=3)
    lazy = da.from_array(X, (250, 3))
    result = de.select_arrays(lazy, y, family=family, refit=True, tau=2, n_resamples=20)
    replicates = result.full.coef.to_numpy()[1:] + 2 * deviations(result)
    weights = Reweighting(4.0, 0)(np.arange(600), range(3))
    for found, column in zip(replicates, weights.T, strict=False):
        distribution = getattr(sm.families, family.title())()
        expected = sm.GLM(y, sm.add_constant(X), distribution, var_weights=column).fit()
        assert_allclose(found, expected.params[1:], atol=1e-6)


def test_refitting_inside_little_bootstraps():
    X, y = binary(10_000)
    options = {"family": "binomial", "bootstrap": de.BLB(count=3), "n_resamples": 100}
    result = de.select_arrays(X, y, refit=True, **options)
    assert result.selected == TRUE
    assert_allclose(deviations(result).std(axis=0), result.full.stderr[1:], rtol=0.2)


def test_refitting_is_refused_when_the_effective_sample_is_small():
    with pytest.raises(ValueError, match="effective sample"):
        de.select_arrays(*arrays(100), refit=True, tau=5)


@pytest.mark.parametrize("screen", ["auto", "sis", "isis", "sirs"])
def test_screening_finds_the_truth_and_keeps_forced_terms(screen):
    result = de.select_arrays(*arrays(150, 800), screen=screen, keep=["x700"])
    assert result.selected == [*TRUE, "x700"]
    assert result.screen == ("isis" if screen == "auto" else screen)
    assert len(result.screened_out) == 800 - 1 - int(150 / np.log(150))


def test_sis_keeps_the_most_correlated_columns():
    X, y = arrays(100, 500)
    strongest = np.argsort(-abs(np.corrcoef(X.T, y)[-1, :-1]))[: int(100 / np.log(100))]
    status = de.select_arrays(X, y, screen="sis").table["status"]
    assert set(np.flatnonzero(status != "screened out")) == set(strongest)


def test_only_iterated_screening_finds_a_column_that_is_uncorrelated_with_the_response():
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 1000))
    X[:, :2] += X[:, [2]]
    y = X[:, 0] + X[:, 1] - 2 * X[:, 2] + 0.5 * random.normal(size=200)
    assert "x2" in de.select_arrays(X, y, screen="sis").screened_out
    assert de.select_arrays(X, y).selected == TRUE


def test_screening_generalised_and_mixed_models():
    assert de.select_arrays(*binary(500, 900), family="binomial").selected == TRUE
    assert de.select("y ~ . + (1 | g)", grouped(300, 400, 30)).selected == TRUE


@pytest.mark.parametrize("screen", ["isis", "sirs"])
def test_screening_in_tiles_equals_screening_whole_rows(tmp_path, screen):
    X, y = arrays(150, 2500)
    X[3, 2400] = X[90, 7] = np.nan
    with dask.config.set({"evalue.limits.columns": 3000}):
        expected = de.select_arrays(X, y, screen=screen)
    assert expected.selected == TRUE and expected.n_dropped == 2
    stored = zarr.create_array(tmp_path / "X.zarr", data=X, chunks=(80, 600))
    for source in (X, stored, da.from_array(X, (60, 700))):
        result = de.select_arrays(source, y, screen=screen)
        assert_same(result, expected)
        assert result.missing == expected.missing
