"""Generalised mixed, count, quantile, categorical, extreme-value and survival models."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from r_data import load
from samples import TRUE, arrays, assert_same
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from weather import PLACEBOS, archive

import dask_evalue as de
from dask_evalue.cli import command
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


def sample(kind, n=500, p=6, seed=0):
    """The data, the formula and the options. The first three columns matter."""
    X, random = arrays(n, p, seed, rho=0.2)[0], np.random.default_rng([seed, 3])
    eta, g = 0.6 * X[:, :3].sum(axis=1), random.integers(25, size=n)
    family, _, mixed = kind.partition(" ")
    eta = eta + 0.7 * random.normal(size=25)[g] if mixed else eta
    times = np.ceil(20 * random.exponential(np.exp(-eta))) / 20
    y = {
        "binomial": random.random(n) < expit(1.5 * eta),
        "poisson": random.poisson(np.exp(eta)),
        "negative_binomial": random.negative_binomial(2, 2 / (2 + np.exp(eta))),
        "gamma": random.gamma(3, np.exp(eta)),
        "quantile": eta + random.standard_t(4, n) / 2,
        "gev": eta + stats.genextreme.rvs(-0.15, size=n, random_state=random),
        "ordinal": np.digitize(1.5 * eta + random.logistic(size=n), [-1, 0, 1]),
        "multinomial": (np.outer(eta, [0, 1, -1]) + random.gumbel(size=(n, 3))).argmax(axis=1),
        "cox": np.minimum(times, 2),
    }[family]
    data = pd.DataFrame(X).add_prefix("x").assign(y=y, g=g, event=times < 2)
    terms = " + ".join(data.columns[:p]) + " + (1 | g)" * bool(mixed)
    formula = f"{'Surv(y, event)' if family == 'cox' else 'y'} ~ {terms}"
    return data, formula, {"family": de.Quantile(0.75) if family == "quantile" else family}


SEVERAL = ["gev", "ordinal", "multinomial"]
PLAIN = ["negative_binomial", "quantile", "cox", *SEVERAL]
KINDS = [*PLAIN, *(f"{f} mixed" for f in ("binomial", "poisson", "negative_binomial", "gamma"))]
each_kind = pytest.mark.parametrize("kind", KINDS)


def select(kind, change=lambda data: data, **options):
    data, formula, own = sample(kind)
    return de.select(formula, change(data), **own | options)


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


@each_kind
@pytest.mark.parametrize(
    "options",
    [{}, {"fwer": 0.01}, {"groups": "g"}, {"tune": "ebic"}, {"screen": "isis"}, {"weights": "w"}],
    ids=str,
)
def test_the_true_terms_are_found(kind, options):
    assert select(kind, lambda d: d.assign(w=1 + d.index % 2), **options).selected == TRUE


@pytest.mark.parametrize("kind", [*PLAIN, "poisson mixed"])
def test_cross_validation_and_other_bootstraps_keep_them(kind):
    schemes = ["blb", "gamma"] if kind in PLAIN else ["gamma"]
    for options in ({"tune": "cv", "tau": [3, 50]}, *({"bootstrap": name} for name in schemes)):
        assert set(select(kind, n_resamples=100, **options).selected) >= set(TRUE)


@each_kind
@pytest.mark.slow
def test_chunks_and_worker_processes_change_nothing(kind, client):
    assert_same(select(kind, lambda d: dd.from_pandas(d, 2), client=client), select(kind), 1e-6)


@pytest.mark.parametrize("kind", PLAIN)
def test_arrays_agree_with_the_formula(kind):
    data, _, options = sample(kind)
    X, y = (
        data.iloc[:, :6].to_numpy(),
        data[["y", "event"] if kind == "cox" else "y"].to_numpy(float),
    )
    result, expected = (
        de.select_arrays(da.from_array(X, 200), da.from_array(y, 200), **options),
        select(kind),
    )
    assert_allclose(result.full.coef, expected.full.coef, rtol=1e-6)
    assert_allclose(result.predict(X), expected.predict(data), rtol=1e-6)


@each_kind
def test_an_offset_takes_its_terms_place(kind):
    whole, shifted = select(kind).full, select(kind, offset="x0").full
    moved = (whole.coef - shifted.coef).round(3 - (kind == "quantile"))
    assert moved.tolist() == [1.0 * name.startswith("x0") for name in moved.index]


@each_kind
def test_saving_keeps_the_predictions(kind, tmp_path):
    data, result = sample(kind)[0], select(kind)
    result.save(tmp_path / "result.zarr")
    loaded = de.load(tmp_path / "result.zarr")
    assert loaded.to_json() == result.to_json() and loaded.summary() == result.summary()
    assert_allclose(loaded.predict(dd.from_pandas(data, 2)).compute(), result.predict(data))
    assert len(loaded.plot("coefficients").get_yticklabels()) >= 6


@each_kind
def test_each_group_gets_its_own_fit(kind):
    data, formula, options = sample(kind)
    both = pd.concat(
        [data.assign(site="a"), sample(kind, seed=1)[0].assign(site="b")], ignore_index=True
    )
    maps = de.select_each(formula, both, by="site", time_block=None, **options).compute()
    alone = select(kind)
    assert_allclose(
        maps["column_coef"].sel(site="a", column=alone.coef.index), alone.coef, atol=1e-6
    )
    assert_allclose(
        de.predict_each(maps, both)[:500], alone.predict(data, random_effects=False), atol=1e-6
    )


@pytest.mark.parametrize(
    "family", ["ordinal", "multinomial", "gev", "binomial", "cox", de.Quantile(0.7)], ids=str
)
def test_dependence_is_allowed_for(family):
    def fooled(seed, **options):
        data, formula = archive(seed, 20, 100, effect=1), "y ~ true + index + site + field"
        if family in ("ordinal", "multinomial", "binomial"):
            data["y"] = xr.apply_ufunc(
                np.digitize, data["y"], [0] if family == "binomial" else [-1, 1]
            )
        formula = formula.replace("y ~", "Surv(np.exp(y), y < 2) ~") if family == "cox" else formula
        formula += " + (1 | station)" * (family == "binomial")
        found = set(de.select(formula, data, family=family, **options).selected)
        assert "true" in found
        return bool(found & set(PLACEBOS))

    assert sum(map(fooled, range(6))) <= 1
    assert sum(fooled(seed, time=None, space=None) for seed in range(6)) >= 2


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_random_terms_are_selected(kind):
    data = sample("poisson mixed", 800)[0].assign(h=np.arange(800) % 30)
    data["y"] = np.log1p(data["y"]) if kind == "gaussian" else data["y"]
    options = {"family": kind, "select_random": True}
    result = de.select("y ~ x0 + x1 + x2 + x3 + (1 + x4 | g) + (1 | h)", data, **options)
    expected = de.select("y ~ x0 + x1 + x2 + x3 + (1 | g)", data, family=kind)
    assert result.selected_random == expected.selected_random == ["(1 | g)"]
    assert_same(result, expected, 1e-6)
    assert_allclose(result.predict(data), expected.predict(data), rtol=1e-5)
    none = de.select(
        "y ~ x0 + x1 + x2 + (1 | h)", sample("poisson")[0].assign(h=np.arange(500) % 30), **options
    )
    assert none.selected_random == [] and none.fit.random_cov is None and none.selected == TRUE
    assert np.isfinite(none.predict(data)).all()


def test_a_users_loss_of_two_predictors():
    class Normal:
        predictors = ("mean", "log sd")

        def loss(self, y, eta):
            return eta[:, 1] + self.z(y, eta) ** 2 / 2

        def gradient(self, y, eta):
            return np.c_[-self.z(y, eta) / np.exp(eta[:, 1]), 1 - self.z(y, eta) ** 2]

        def hessian(self, y, eta):
            z, precision = self.z(y, eta), np.exp(-eta[:, 1])
            return np.array([[precision**2, 2 * z * precision], [2 * z * precision, 2 * z**2]]).T

        def z(self, y, eta):
            return (y - eta[:, 0]) / np.exp(eta[:, 1])

    X, _ = arrays(2000, 4, rho=0)
    y = X[:, 0] + np.exp(X[:, 1] / 2) * np.random.default_rng(1).normal(size=2000)
    result = de.select_arrays(X, y, family=Normal())
    assert result.selected == ["x0", "x1"] and list(result.predict(X)) == ["mean", "log sd"]
    assert_allclose(result.coef[["x0 (mean)", "x1 (log sd)"]], [1, 0.5], atol=0.06)


@pytest.mark.parametrize("kind", ["binomial mixed", "ordinal", "multinomial", "cox"])
def test_separation_is_flagged(kind):
    def leaky(data):
        return data.assign(
            x5=1.0 * (~data["event"] if kind == "cox" else data["y"] == data["y"].max())
        )

    result = select(kind, leaky)
    assert result.full.separated and any("separated" in text for text in result.warnings)


def test_bounds_are_flagged():
    data = sample("poisson")[0].assign(y=lambda d: 1 + (d["x0"] > 0) + (d["x4"] > 0))
    assert "not overdispersed" in " ".join(
        de.select("y ~ x0", data, family="negative_binomial").warnings
    )
    assert de.select("y ~ x0 + (1 | g)", data, family="poisson").full.boundary
    levels = pd.Categorical(data["y"], [1, 2, 3, 4], ordered=True)
    assert "category 4" in " ".join(
        de.select("y ~ x0", data.assign(y=levels), family="ordinal").warnings
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(y, event) ~ x0", {}, "goes with Surv"),
        ("y ~ x0", {"family": "cox"}, "goes with Surv"),
        ("y ~ x0 + strata(g)", {}, "goes with Surv"),
        ("Surv(y, g) ~ x0", {"family": "cox"}, "An event must be 1"),
        ("Surv(x1, event) ~ x0", {"family": "cox"}, "zero or more"),
        ("Surv(y, y < 0) ~ x0", {"family": "cox"}, "more events than"),
        ("word ~ x0", {"family": "ordinal"}, "needs an order"),
        ("I(y > -1) ~ x0", {"family": "multinomial"}, "two levels or more"),
        ("y ~ 0 + x0", {"family": "gev"}, "its own intercepts"),
        ("y ~ x0 + (1 | g)", {"family": "gev"}, "Random terms need"),
        ("y ~ x0", {"family": "gev", "refit": True}, "one linear predictor"),
        ("x1 ~ x0", {"family": "negative_binomial"}, "zero or more"),
        ("y ~ x0", {"select_random": True}, "needs random terms"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, message):
    data = sample("cox")[0].assign(word=lambda d: np.where(d["x0"] > 0, "low", "high"))
    with pytest.raises(ValueError, match=message):
        de.select(formula, data, **options)


@pytest.mark.parametrize("family", ["quantile:0.75", "gev:scale", "cox", "poisson"])
def test_the_command_takes_them(family, tmp_path):
    data, formula, _ = sample(family.partition(":")[0] + " mixed" * (family == "poisson"))
    data.to_csv(path := tmp_path / "rows.csv", index=False)
    flags = ["--family", family, "--csv", *["--select-random"] * (family == "poisson")]
    run = CliRunner().invoke(command, ["select", str(path), formula, *flags])
    assert run.exit_code == 0, run.output
    assert [line[:2] for line in run.stdout.splitlines() if ",True,free" in line] == TRUE
