"""The further families' fits, against published values and other implementations."""

import numpy as np
import pytest
import statsmodels.api as sm
from family_samples import sample, select
from numpy.testing import assert_allclose
from r_data import load
from samples import TRUE, arrays
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import dask_evalue as de
from dask_evalue.models import risk_sets

pytestmark = pytest.mark.filterwarnings("ignore::dask_evalue.EValueWarning")
TICKS = "TICKS ~ YEAR + cHEIGHT + (1 | BROOD) + (1 | LOCATION)"
HOUSING = ("MASS", "housing", "Sat ~ Infl + Type + Cont")

# The log likelihood and the first coefficients, by glmmTMB 1.1.5, MASS and survival.
PUBLISHED = {
    "cbpp": (
        ("lme4", "cbpp", "I(incidence / size) ~ period + (1 | herd)"),
        {"family": "binomial", "weights": "size"},
        *(-92.02628, [-1.398532, -0.9923327, -1.128672], [0.2324721, 0.3066425, 0.3266378]),
    ),
    "ticks": (
        *(("lme4", "grouseticks", TICKS), {"family": "poisson"}),
        *(-987.9382, [0.4668635, 1.165581, -0.9779226], [0.1920248, 0.2297906, 0.2548262]),
    ),
    "overdispersed ticks": (
        *(("lme4", "grouseticks", TICKS), {"family": "negative_binomial"}),
        *(-888.90843, [0.5237106, 1.1671687, -0.9882447], [0.1947502, 0.2328940, 0.2571049]),
    ),
    "sleep": (
        *(("lme4", "sleepstudy", "Reaction ~ Days + (Days | Subject)"), {"family": "gamma"}),
        *(-866.01834, [5.5325179, 0.03384996], [0.02627629, 0.00462856]),
    ),
    "quine": (
        *(("MASS", "quine", "Days ~ Sex + Age + Eth + Lrn"), {"family": "negative_binomial"}),
        *(-546.5755, [2.894580, 0.08232026, -0.4484282], []),
    ),
    "lung": (
        ("survival", "lung", "Surv(time, status == 2) ~ age + sex + `ph.ecog`"),
        {"family": "cox"},
        *(-729.2301, [0.01106677, -0.5526124, 0.4637285], [0.009881393, 0.1647484, 0.1241589]),
    ),
    "lung by sex": (
        ("survival", "lung", "Surv(time, status == 2) ~ age + `ph.ecog` + strata(sex)"),
        *({"family": "cox"}, -628.7709, [0.01056625, 0.4624244], [0.009597366, 0.1201115]),
    ),
    "ordinal": (
        *(HOUSING, {"family": "ordinal", "weights": "Freq"}),
        *(-1739.575, [-0.4961351, 0.6907083, 0.5663937, 1.288819, -0.5723500], []),
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_fits(name):
    (package, data, formula), options, log_likelihood, coef, stderr = PUBLISHED[name]
    fit = de.select(formula, load(package, data), **options).full
    assert fit.converged and fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)
    assert (abs(fit.coef[: len(coef)] - coef) < 1e-3 * fit.stderr[: len(coef)]).all()
    assert_allclose(fit.stderr[: len(stderr)], stderr, rtol=1e-3)


def test_published_variances_shapes_and_levels():
    def fit(name):
        (package, data, formula), options, *_ = PUBLISHED[name]
        return de.select(formula, load(package, data), **options).full

    spreads = [
        own.iloc[0, 0] ** 0.5 for n in ("cbpp", "ticks") for own in fit(n).random_cov.values()
    ]
    assert_allclose(spreads, [0.6422614, 0.7696542, 0.5741389], rtol=1e-4)
    assert fit("quine").parameters["theta"] == pytest.approx(1.274893, rel=1e-5)
    found = de.select(HOUSING[2], load(*HOUSING[:2]), family="multinomial", weights="Freq").full
    assert found.log_likelihood == pytest.approx(-1735.042, abs=1e-3)
    assert_allclose(
        found.coef.filter(like="(High)")[:3], [-0.1387428, 0.7348632, 1.612631], rtol=1e-6
    )


def test_published_ratios_of_random_terms():
    sleep, ham = load("lme4", "sleepstudy"), load("lmerTest", "ham")

    def criterion(formula, data):
        return de.select(formula, data).full.reml_criterion

    slope = criterion("Reaction ~ Days + (1 | Subject)", sleep)
    whole = de.select("Reaction ~ Days + (Days | Subject)", sleep, select_random=True)
    assert slope - whole.full.reml_criterion == pytest.approx(42.83681, abs=1e-3)
    assert whole.selected_random == ["(1 + Days | Subject)"]

    ratios = {"Product:Consumer": 165.8868, "Consumer": 2.251733, "Information:Consumer": 1.443825}

    def without(name):
        random = "".join(f" + (1 | {factor})" for factor in ratios if factor != name)
        return "`Informed.liking` ~ Product * Information" + random

    found = [criterion(without(name), ham) - criterion(without(None), ham) for name in ratios]
    assert_allclose(found, list(ratios.values()), atol=1e-3)
    assert de.select(without(None), ham, select_random=True).selected_random == [
        "(1 | Product:Consumer)"
    ]


@pytest.mark.parametrize("varying", [False, True])
def test_gev_maximises_scipys_likelihood(varying):
    data, _, _ = sample("gev")
    result = de.select("y ~ x0", data, family=de.GEV(scale=varying))

    def loss(b):
        scale = np.exp(b[1] + varying * b[-1] * data["x0"])
        return -stats.genextreme.logpdf(data["y"], -b[2], b[0] + b[3] * data["x0"], scale).sum()

    assert -loss(result.full.coef.to_numpy()) == pytest.approx(result.full.log_likelihood)
    assert optimize.minimize(loss, result.full.coef).fun > -result.full.log_likelihood - 1e-6
    at = result.predict(data)
    assert stats.genextreme.logpdf(
        data["y"], -at["shape"], at["location"], at["scale"]
    ).sum() == pytest.approx(result.fit.log_likelihood)


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("tails", [1, 30])
def test_quantiles_are_near_the_unsmoothed_ones(q, tails):
    X, _ = arrays(3000, 3)
    y = X[:, 0] + np.random.default_rng(1).standard_t(tails, 3000)
    exact, fit = (
        sm.QuantReg(y, sm.add_constant(X)).fit(q, p_tol=1e-9, max_iter=5000),
        de.select_arrays(X, y, family=de.Quantile(q)).full,
    )
    assert (abs(fit.coef - exact.params) < 0.6 * exact.bse).all()
    assert_allclose(fit.stderr, exact.bse, rtol=0.5)


def test_categorical_fits_and_chances_are_those_of_statsmodels():
    for kind, model in {"multinomial": sm.MNLogit, "ordinal": OrderedModel}.items():
        data, result = sample(kind)[0], select(kind)
        X = data[TRUE] if kind == "ordinal" else sm.add_constant(data[TRUE])
        fitted = model(data["y"], X, **{"distr": "logit"} if kind == "ordinal" else {}).fit(
            method="newton", disp=False
        )
        assert result.fit.log_likelihood == pytest.approx(fitted.llf)
        assert_allclose(result.predict(data), fitted.predict(X), atol=1e-6)


def test_cox_with_many_events_agrees_with_statsmodels(monkeypatch):
    (X, _), random = arrays(4000, 3), np.random.default_rng(1)
    time, event = random.exponential(np.exp(-X[:, 0])).round(3), random.random(4000) < 0.8
    layers, shift = np.arange(4000) % 2, random.normal(size=4000) / 3
    exact = sm.PHReg(time, X, event, strata=layers, offset=shift, ties="efron").fit()
    result = de.select_arrays(X, np.c_[time, event, layers], family="cox", offset=shift)
    assert_allclose(result.full.coef, exact.params, atol=1e-7)
    assert result.full.log_likelihood == pytest.approx(exact.llf)
    monkeypatch.setattr(risk_sets, "_SPANS_IN_A_LOG", 10**6)  # a span for every time
    unspanned = de.select_arrays(X, np.c_[time, event, layers], family="cox", offset=shift)
    assert_allclose(result.full.stderr, unspanned.full.stderr, rtol=1e-3)


def test_laplace_with_a_slope_and_a_crossed_factor_by_dense_algebra():
    data = sample("binomial mixed", 400)[0].assign(
        h=lambda d: np.digitize(d["x2"], np.linspace(-2, 2, 9))
    )
    fit = de.select("y ~ x1 + (1 + x0 | g) + (1 | h)", data, family="binomial").full
    g, h, y = np.eye(25)[data["g"]], np.eye(10)[data["h"]], data["y"].to_numpy()
    slopes = np.c_[np.ones(400), data["x0"]]

    def loss(b):
        own = slopes @ np.array([[b[2], 0], [b[3], b[4]]])
        Z, u = np.c_[g * own[:, :1], g * own[:, 1:], h * b[5]], np.zeros(60)
        for _ in range(15):
            mean = expit(b[0] + b[1] * data["x1"].to_numpy() + Z @ u)
            hessian = Z.T * (mean * (1 - mean)) @ Z + np.eye(60)
            u += np.linalg.solve(hessian, Z.T @ (y - mean) - u)
        return -stats.bernoulli.logpmf(y, mean).sum() + (u @ u + np.linalg.slogdet(hessian)[1]) / 2

    root = np.linalg.cholesky(fit.random_cov["g"] + 1e-12 * np.eye(2))
    point = [*fit.coef, *root[np.tril_indices(2)], fit.random_cov["h"].iloc[0, 0] ** 0.5]
    assert loss(point) == pytest.approx(-fit.log_likelihood, abs=1e-4)
    assert optimize.minimize(loss, point, options={"maxiter": 5}).fun > loss(point) - 1e-4
