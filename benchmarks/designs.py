"""Simulated data whose true support is known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special


@dataclass(frozen=True)
class Sample:
    X: np.ndarray
    y: np.ndarray
    beta: np.ndarray
    rho: float
    groups: np.ndarray | None = None

    @property
    def support(self):
        return set(np.flatnonzero(self.beta).tolist())

    def prediction_error(self, coefficients):
        """The paper's PE, squared, on the population rather than on a test sample."""
        return _variance(coefficients - self.beta, self.rho) / _variance(self.beta, self.rho)


def _variance(beta, rho):
    used = np.flatnonzero(beta)
    return beta[used] @ rho ** abs(used[:, None] - used) @ beta[used]


def autoregressive(random, shape, rho):
    """Standard normal values with correlation rho^lag along the last axis."""
    values = random.standard_normal(shape[::-1])
    for step in range(1, len(values)):
        values[step] = rho * values[step - 1] + np.sqrt(1 - rho**2) * values[step]
    return np.ascontiguousarray(values.T)


@dataclass(frozen=True)
class Design:
    """AR(1) predictors and five true terms. Without `snr`, the errors have variance 1."""

    n: int
    p: int
    rho: float
    signals: str = "adjacent"  # or "spread", or "random" in place, sign and size
    snr: float | None = None
    errors: str = "normal"  # or "heteroskedastic", "grouped", "binomial", "poisson"

    @property
    def family(self):
        return self.errors if self.errors in ("binomial", "poisson") else "gaussian"

    def draw(self, seed):
        random = np.random.default_rng([seed, *str(self).encode()])
        X, beta = autoregressive(random, (self.n, self.p), self.rho), np.zeros(self.p)
        if self.signals == "random":
            sizes = random.choice([-1, 1], 5) * random.uniform(0.5, 1.5, 5)
            beta[random.choice(self.p, 5, replace=False)] = sizes
        else:
            spread = np.linspace(0, self.p - 1, 5).round().astype(int)
            beta[spread if self.signals == "spread" else np.arange(5)] = 1
        if self.family != "gaussian":  # snr is the variance of the linear predictor
            beta *= np.sqrt(self.snr / _variance(beta, self.rho))
            binary = self.family == "binomial"
            y = (
                random.binomial(1, special.expit(X @ beta))
                if binary
                else random.poisson(np.exp(X @ beta))
            )
            return Sample(X, y.astype(float), beta, self.rho)
        noise, groups = random.standard_normal(self.n), None
        if self.errors == "heteroskedastic":
            noise *= np.exp(X[:, self.p // 3] / 2 - 0.25)
        if self.errors == "grouped":  # half the variance of each is shared by a group of 25
            groups = np.arange(self.n) // 25
            X = (X + autoregressive(random, (groups[-1] + 1, self.p), self.rho)[groups]) / np.sqrt(
                2
            )
            noise = (noise + random.standard_normal(groups[-1] + 1)[groups]) / np.sqrt(2)
        scale = np.sqrt(_variance(beta, self.rho) / self.snr) if self.snr else 1
        return Sample(X, X @ beta + scale * noise, beta, self.rho, groups)


@dataclass(frozen=True)
class OtherDesign:
    """Any number of true terms, random in place, sign and size, among other kinds of predictor."""

    n: int
    p: int
    size: int
    predictors: str  # "independent", "equicorrelated", "blocks" or "skewed"
    strong: bool
    errors: str  # "normal", "t3", "binomial" or "poisson"

    family = Design.family

    def draw(self, seed):
        random = np.random.default_rng([seed, *str(self).encode()])
        X, beta = self._predictors(random), np.zeros(self.p)
        sizes = random.choice([-1, 1], self.size) * random.uniform(0.5, 1.5, self.size)
        beta[random.choice(self.p, self.size, replace=False)] = sizes
        variance = {"binomial": (4, 16), "poisson": (0.25, 1)}.get(self.errors, (1, 8))[self.strong]
        beta *= np.sqrt(variance) / np.std(X @ beta)
        signal = X @ beta
        responses = {
            "normal": lambda: signal + random.standard_normal(self.n),
            "t3": lambda: signal + random.standard_t(3, self.n) / np.sqrt(3),
            "binomial": lambda: random.binomial(1, special.expit(signal)),
            "poisson": lambda: random.poisson(np.exp(signal)),
        }
        return Sample(X, responses[self.errors]().astype(float), beta, np.nan)

    def _predictors(self, random):
        if self.predictors == "skewed":
            X = np.exp(0.7 * autoregressive(random, (self.n, self.p), 0.5))
            return (X - X.mean(axis=0)) / X.std(axis=0)
        kinds = {"independent": (1, 0), "equicorrelated": (self.p, 0.5), "blocks": (5, 0.7)}
        width, rho = kinds[self.predictors]
        own, shared = random.standard_normal((2, self.n, self.p))
        return np.sqrt(1 - rho) * own + np.sqrt(rho) * shared[:, np.arange(self.p) // width]


def as_frame(X, **others):
    return pd.DataFrame(X).add_prefix("x").assign(**others)


def support(result):
    return set(np.flatnonzero(result.table["selected"]).tolist())


def coefficients(result):
    return result.coef.reindex(result.table.index, fill_value=0).to_numpy()


def f1(found, truth):
    return 2 * len(found & truth) / (len(found) + len(truth))
