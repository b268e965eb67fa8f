"""Generalised, robust and users' own models, against statsmodels."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import TRUE, arrays, assert_same, binary, frame
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import dask_evalue as de

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")

PAIRS = {
    families.Binomial: [
        *(links.Logit, links.Probit, links.CLogLog, links.LogLog, links.Cauchy),
        *(links.Log, links.LogC, links.Identity),
    ],
    families.Poisson: [links.Log, links.Sqrt, links.Identity],
    families.NegativeBinomial: [links.Log, links.Identity, links.NegativeBinomial],
    families.Gamma: [links.Log, links.InversePower, links.Identity],
    families.InverseGaussian: [links.Log, links.InverseSquared],
    families.Gaussian: [links.Log, links.InversePower],
    families.Tweedie: [links.Log, links.Sqrt],
}
SETTINGS = {families.Tweedie: {"var_power": 1.5}, families.NegativeBinomial: {"alpha": 1.0}}


def response(family, X):
    random, centre = np.random.default_rng(1), 0.4 if isinstance(family, families.Binomial) else 3
    mean = centre * (1 + 0.25 * np.tanh(X[:, :3]).sum(axis=1))
    return {
        families.Binomial: lambda: random.random(len(X)) < mean,
        families.Poisson: lambda: random.poisson(mean),
        families.NegativeBinomial: lambda: random.poisson(mean * random.gamma(4, 1 / 4, len(X))),
        families.Tweedie: lambda: random.gamma(random.poisson(mean), 1),
    }.get(type(family), lambda: mean * random.gamma(20, 1 / 20, len(X)))().astype(float)


@pytest.mark.parametrize(("kind", "link"), [(f, link) for f in PAIRS for link in PAIRS[f]])
def test_each_family_and_link_matches_statsmodels(kind, link):
    family, X = kind(link(), **SETTINGS.get(kind, {})), np.clip(arrays(1500, 4)[0], -1, 1)
    y = response(family, X)
    result = de.select_arrays(da.from_array(X, chunks=(800, 4)), y, family=family)
    assert result.selected and set(result.selected) <= set(TRUE)
    for fit in (result.full, result.fit):
        model = sm.GLM(y, sm.add_constant(X[:, [int(c[1]) for c in fit.coef.index[1:]]]), family)
        start = fit.coef.round(2).to_numpy()  # from afar, IRLS can overflow
        expected = model.fit(start, tol=1e-11, tol_criterion="params")
        assert fit.converged
        assert_allclose(fit.coef, expected.params, atol=1e-6)
        scores, bread = model.score_obs(expected.params), model.hessian(expected.params, None, True)
        errors = np.linalg.norm(scores @ np.linalg.inv(bread), axis=0)
        assert_allclose(fit.stderr, errors, rtol=1e-5)
    assert_allclose(result.predict(X), expected.fittedvalues, atol=1e-6)


def test_weights_offsets_and_groups_in_a_poisson_model():
    X, random = arrays(2000, 4)[0] / 2, np.random.default_rng(2)
    exposure, weights, groups = *random.uniform(0.5, 2, (2, 2000)), np.arange(2000) % 100
    y = random.poisson(exposure * np.exp(X[:, :3].sum(axis=1)))
    offset = np.log(exposure)
    result = de.select_arrays(X, y, family="poisson", weights=weights, offset=offset, groups=groups)
    model = sm.GLM(y, sm.add_constant(X[:, :3]), families.Poisson(), offset, var_weights=weights)
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert_allclose(result.coef, expected.params, atol=1e-6)
    assert_allclose(result.fit.stderr, expected.bse, rtol=1e-5)
    assert_allclose(result.predict(X, offset=offset), expected.fittedvalues, rtol=1e-6)


def test_a_binary_response_in_any_form():
    X, y = binary()
    data = pd.DataFrame(X).add_prefix("x")
    expected = de.select("y ~ .", data.assign(y=y), family="binomial")
    assert expected.selected == TRUE
    for form in (
        y > 0,
        np.where(y, "wet", "dry"),
        pd.Categorical.from_codes(np.int8(y), ["n", "a"]),
    ):
        assert_same(de.select("y ~ .", data.assign(y=form), family="binomial"), expected)


def test_proportions_with_their_trials_as_weights():
    X, random = arrays()[0] / 2, np.random.default_rng(0)
    trials = random.integers(1, 20, 400)
    wins = random.binomial(trials, 1 / (1 + np.exp(-X[:, :3].sum(axis=1))))
    result = de.select_arrays(X, wins / trials, family="binomial", weights=trials)
    counts = np.column_stack([wins, trials - wins])
    expected = sm.GLM(counts, sm.add_constant(X[:, :3]), families.Binomial()).fit()
    assert_allclose(result.coef, expected.params, atol=1e-6)


@pytest.mark.parametrize("norm", ["HuberT", "TukeyBiweight", "Hampel", "AndrewWave"])
def test_robust_fits_match_statsmodels(norm):
    (X, y), norm = arrays(501), getattr(sm.robust.norms, norm)()
    y[::20] += 40
    result = de.select_arrays(da.from_array(X, chunks=(200, 8)), y, family=norm)
    expected = sm.RLM(y, sm.add_constant(X), norm).fit(conv="coefs", tol=1e-12, maxiter=200)
    assert result.selected == TRUE
    assert_allclose(result.full.coef, expected.params, atol=1e-6)


class Logistic:
    def loss(self, y, eta):
        return np.logaddexp(0, eta) - y * eta

    def gradient(self, y, eta):
        return 1 / (1 + np.exp(-eta)) - y

    def hessian(self, y, eta):
        return 1 / (2 + 2 * np.cosh(eta))


def test_a_users_loss_gives_what_the_family_gives():
    X, y = binary(2000)
    own = de.select_arrays(X, y, family=Logistic())
    assert_same(own, de.select_arrays(X, y, family="binomial"), 1e-6)


def test_a_loss_that_sums_its_rows_is_refused():
    class Summed(Logistic):
        def loss(self, y, eta):
            return super().loss(y, eta).sum()

    with pytest.raises(ValueError, match="Do not sum over the rows"):
        de.select_arrays(*binary(), family=Summed())


@pytest.mark.parametrize("model", [smf.ols, smf.logit, smf.probit, smf.poisson, smf.glm])
def test_selecting_from_a_fitted_statsmodels_result(model):
    X, y = binary(2000)
    data = pd.DataFrame(X).add_prefix("x").assign(y=y, soil=np.arange(2000) % 3)
    fitted = model("y ~ x0 + x1 + x2 + x3 + C(soil)", data).fit(disp=0)
    result = de.select_fitted(fitted)
    assert result.selected == TRUE and set(result.table.index) == {*TRUE, "x3", "C(soil)"}
    assert_allclose(result.coef, model("y ~ x0 + x1 + x2", data).fit(disp=0).params, atol=1e-6)


def test_a_fitted_models_nuisance_parameter_is_no_term():
    data, random = frame(1500, 4), np.random.default_rng(0)
    data["y"] = random.poisson(np.exp(data[TRUE].sum(axis=1) / 3) * random.gamma(2, 0.5, 1500))
    result = de.select_fitted(smf.negativebinomial("y ~ x0 + x1 + x2 + x3", data).fit(disp=0))
    expected = smf.negativebinomial("y ~ x0 + x1 + x2", data).fit(disp=0, method="newton")
    assert result.selected == TRUE
    assert_allclose(result.coef, expected.params, atol=1e-6)
    with pytest.raises(ValueError, match="has settled 'family'"):
        de.select_fitted(expected, family="poisson")


def test_a_fitted_models_clusters_are_resampled():
    data = frame(1000, 4).assign(g=np.arange(1000) // 20)
    model = smf.ols(formula := "y ~ x0 + x1 + x2 + x3", data)
    expected = de.select_fitted(model.fit(), groups=data["g"])
    for fitted in (
        model.fit(cov_type="cluster", cov_kwds={"groups": data["g"]}),
        smf.gee(formula, "g", data).fit(),
    ):
        assert_allclose(de.select_fitted(fitted).table["evalue"], expected.table["evalue"])
    serial = model.fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    assert_same(de.select_fitted(serial, groups=data["g"]), expected)
    with pytest.raises(ValueError, match=r"cov_type='HAC'\. Pass groups="):
        de.select_fitted(serial)


def test_a_fit_that_is_no_maximum_of_a_likelihood_is_refused():
    data = frame(500, 3).assign(g=np.arange(500) // 10)
    with pytest.raises(TypeError, match="QuantReg does not"):
        de.select_fitted(smf.quantreg("y ~ x0", data).fit())
    with pytest.raises(TypeError, match="it has Exchangeable"):
        de.select_fitted(
            smf.gee("y ~ x0", "g", data, cov_struct=sm.cov_struct.Exchangeable()).fit()
        )
    model, signs = smf.glm("y ~ x0 + x1", data), data.assign(y=1 * (data["y"] > 0))
    lasso = smf.logit("y ~ x0 + x1", signs).fit_regularized(alpha=20, disp=0)
    for fitted in (model.fit_constrained("x0 = 0"), model.fit_regularized(alpha=0.5), lasso):
        with pytest.raises(ValueError, match="no penalty or constraint"):
            de.select_fitted(fitted)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_tuning_is_the_same_with_normalised_weights(family):
    weights = np.random.default_rng(0).uniform(0.5, 2, 2000)
    for scale in (1, 1 / weights.sum(), 1000):
        options = {"family": family, "weights": weights * scale, "tune": "ebic"}
        assert de.select_arrays(*binary(2000), **options).selected == TRUE


@pytest.mark.filterwarnings("ignore:.*separated")
@pytest.mark.parametrize("seed", range(3))
def test_a_wide_logistic_model_whose_search_empties_on_the_way(seed):
    random = np.random.default_rng(seed)
    X = random.normal(size=(120, 1000))
    y = random.logistic(size=120) < 3 * (X[:, 3] - X[:, 700])
    assert de.select_arrays(X, y, family="binomial").selected == ["x3", "x700"]


def test_separation_is_flagged():
    X, _ = arrays()
    with pytest.warns(de.EValueWarning, match="separated"):
        result = de.select_arrays(X, X[:, 0] > 0, family="binomial")
    assert result.full.separated and not result.full.converged and "x0" in result.selected


def test_running_out_of_steps_is_flagged(monkeypatch):
    monkeypatch.setattr("dask_evalue.models.newton.MAX_PASSES", 2)
    with pytest.warns(de.EValueWarning, match="did not converge in 2 steps"):
        assert not de.select_arrays(*binary(), family="binomial").full.converged


def test_an_offset_that_overflows_the_link_is_an_error():
    X, y = binary()
    with pytest.raises(ValueError, match="overflowed"):
        de.select_arrays(X, y, family="poisson", offset=1e4 * X[:, 0] ** 3)


@pytest.mark.parametrize(
    ("family", "rule"),
    [("binomial", "between 0 and 1"), ("poisson", "zero or more"), ("gamma", "positive")],
)
def test_a_response_out_of_range_is_an_error(family, rule):
    with pytest.raises(ValueError, match=f"must be {rule}, but 'y' runs from"):
        de.select_arrays(*arrays(), family=family)


def test_a_family_without_random_terms_says_what_to_use():
    with pytest.raises(ValueError, match="groups="):
        de.select("y ~ x0 + (1 | x1)", frame(), family="huber")
