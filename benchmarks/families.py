"""In each family: F1 beside abess, the realised FWER, and random terms beside lmerTest."""

import subprocess
import tempfile
from pathlib import Path

import abess
import numpy as np
import pandas as pd
from designs import f1
from rates import effects, predictors
from report import simulate
from scipy.special import expit

import dask_evalue as de

N, P, GROUPS = 500, 20, 50


def levels(rng, n=N, count=GROUPS):
    return rng.integers(count, size=n)


def multinomial(rng, X, beta):
    slopes = np.outer(beta, [0, 1, -1])
    return {"y": (X @ slopes + rng.gumbel(size=(len(X), 3))).argmax(axis=1)}


def cox(rng, X, beta):
    failure, censoring = rng.exponential(np.exp(-X @ beta)), rng.exponential(2, len(X))
    return {"t": np.minimum(failure, censoring), "event": failure < censoring}


def mixed(response):
    def draw(rng, X, beta):
        g = levels(rng, len(X))
        return {"y": response(rng, X @ beta + 0.8 * rng.normal(size=GROUPS)[g]), "g": g}

    return draw


def plain(response):
    return lambda rng, X, beta: {"y": response(rng, X @ beta)}


def counts(rng, eta):
    return rng.poisson(np.exp(eta) * rng.gamma(2, 1 / 2, len(eta)))


def gev(rng, eta):
    return eta + np.expm1(0.1 * rng.gumbel(size=len(eta))) / 0.1


MIXED = "y ~ . + (1 | g)"
# The size of each true coefficient, the response, the formula and the family.
FAMILIES = {
    "logistic mixed": (0.55, mixed(lambda r, e: r.random(len(e)) < expit(e)), MIXED, "binomial"),
    "Poisson mixed": (0.2, mixed(lambda r, e: r.poisson(np.exp(e))), MIXED, "poisson"),
    "negative binomial mixed": (0.28, mixed(counts), MIXED, "negative_binomial"),
    "gamma mixed": (0.15, mixed(lambda r, e: r.gamma(2, np.exp(e))), MIXED, "gamma"),
    "negative binomial": (0.27, plain(counts), "y ~ .", "negative_binomial"),
    "quantile": (0.35, plain(lambda r, e: e + r.standard_t(5, len(e))), "y ~ .", de.Quantile(0.8)),
    "GEV": (0.2, plain(gev), "y ~ .", "gev"),
    "ordinal": (
        0.42,
        plain(lambda r, e: np.digitize(e + r.logistic(size=len(e)), [-1, 1])),
        "y ~ .",
        "ordinal",
    ),
    "multinomial": (0.35, multinomial, "y ~ .", "multinomial"),
    "Cox": (0.26, cox, "Surv(t, event) ~ .", "cox"),
}


def by_abess(name, X, response):
    if name == "Cox":
        return (
            abess.CoxPHSurvivalAnalysis()
            .fit(X, np.column_stack([response["t"], response["event"]]))
            .coef_
        )
    model = abess.OrdinalRegression() if name == "ordinal" else abess.MultinomialRegression()
    return abs(model.fit(X, response["y"]).coef_).reshape(X.shape[1], -1).sum(axis=1)


def families(name, seed):
    rng, (size, draw, formula, family) = np.random.default_rng(seed), FAMILIES[name]
    X, beta = predictors(rng, N, P), effects(rng, P, 4, size)
    response, true = draw(rng, X, beta), set(np.flatnonzero(beta))
    data = pd.DataFrame(X).add_prefix("x").assign(**response)
    default, strict = (
        {int(term[1:]) for term in de.select(formula, data, family=family, **options).selected}
        for options in ({}, {"fwer": 0.05})
    )
    scores = {"F1": f1(default, true), "FWER": bool(strict - true)}
    if name in ("ordinal", "multinomial", "Cox"):
        theirs = f1(set(np.flatnonzero(by_abess(name, X, response))), true)
        scores |= {"abess": theirs, "lead": scores["F1"] - theirs}
    return scores


def random_sample(seed):
    """Of two slopes and a second factor, each is there in half of the samples."""
    rng = np.random.default_rng(seed)
    X, g, h, there = (
        rng.normal(size=(400, 3)),
        levels(rng, 400, 40),
        levels(rng, 400, 20),
        rng.random(3) < 0.5,
    )
    y = X[:, 0] + rng.normal(size=40)[g] + rng.normal(size=400)
    y += 0.4 * (there[:2] * X[:, :2] * rng.normal(size=(40, 2))[g]).sum(axis=1)
    y += 0.4 * there[2] * rng.normal(size=20)[h]
    return pd.DataFrame(X).add_prefix("x").assign(y=y, g=g, h=h), there.tolist()


def random_terms(_, seed):
    formula, (data, there) = "y ~ x0 + x1 + x2 + (1 + x0 + x1 | g) + (1 | h)", random_sample(seed)
    ours = " ".join(de.select(formula, data, select_random=True).selected_random)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        script = (
            f"library(lmerTest); d <- read.csv('{path}');"
            f"m <- get_model(step(lmer({formula}, d), reduce.fixed = FALSE));"
            "cat(sapply(lme4::findbars(formula(m)), deparse))"
        )
        run = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    found = {"ours": ours, "lmerTest": run.stdout}
    return {k: [part in v for part in ("x0", "x1", "| h")] == there for k, v in found.items()}


if __name__ == "__main__":
    simulate(__doc__, {families: FAMILIES, random_terms: ["three"]}, runs=200, first_seed=60000)
