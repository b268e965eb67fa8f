"""A small data set for each of the further families."""

import numpy as np
import pandas as pd
import pytest
from samples import arrays
from scipy import stats
from scipy.special import expit

import dask_evalue as de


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
