"""Simulated data whose true terms are known, and comparisons of results."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

TRUE = ["x0", "x1", "x2"]


def arrays(n=400, p=8, seed=0, rho=0.5, effect=1.0):
    """AR(1) predictors, of which the first three matter."""
    random = np.random.default_rng(seed)
    X = random.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    return X, 2 + effect * X[:, :3].sum(axis=1) + random.standard_normal(n)


def frame(*arguments, **keywords):
    X, y = arrays(*arguments, **keywords)
    return pd.DataFrame(X).add_prefix("x").assign(y=y)


def grouped(n=600, p=5, n_groups=60, seed=0):
    """With an intercept for each level of `g`. Groups come in no order."""
    random = np.random.default_rng([seed, 1])
    data, g = frame(n, p, seed), random.integers(n_groups, size=n)
    return data.assign(y=data["y"] + random.standard_normal(n_groups)[g], g=g)


def binary(n=600, p=6, seed=0):
    X, _ = arrays(n, p, seed)
    odds = X[:, :3].sum(axis=1) + np.random.default_rng([seed, 2]).logistic(size=n)
    return X, (odds > 0).astype(float)


def assert_same(result, expected, tolerance=1e-8):
    assert result.selected == expected.selected
    numbers = ["evalue", "reference"]
    assert_allclose(result.table[numbers], expected.table[numbers], rtol=0, atol=tolerance)
    assert_allclose(result.coef, expected.coef, rtol=10 * tolerance, atol=tolerance)


def with_t_statistics(t, n, p):
    """Orthogonal columns of ±1 and errors of ±1, so that the robust t is the classical one."""
    columns = hadamard(n)[:, 1 : p + 2].astype(float)
    return columns[:, :p], columns[:, : len(t)] @ t / np.sqrt(n - p - 1) + columns[:, p]
