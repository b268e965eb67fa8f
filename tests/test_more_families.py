"""The further families work with every option, input and output, and flag what goes wrong."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from family_samples import PLAIN, each_kind, sample, select
from numpy.testing import assert_allclose
from samples import TRUE, arrays, assert_same
from weather import PLACEBOS, archive

import dask_evalue as de
from dask_evalue.cli import command

pytestmark = pytest.mark.filterwarnings("ignore::dask_evalue.EValueWarning")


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
