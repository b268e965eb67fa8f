"""Designs for the ablation. No other benchmark has their shapes or their seeds."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from designs import Design, OtherDesign, Sample, as_frame, autoregressive

import dask_evalue as de


@dataclass(frozen=True)
class Uneven:
    """Errors whose spread follows a predictor, or predictors that are nearly always zero."""

    n: int
    p: int
    rare: bool
    family = "gaussian"

    def draw(self, seed):
        random = np.random.default_rng([seed, *str(self).encode()])
        X, noise = autoregressive(random, (self.n, self.p), 0.4), random.standard_normal(self.n)
        beta = np.append(random.uniform(3, 7, 4) / np.sqrt(self.n), np.zeros(self.p - 4))
        if self.rare:
            for j in range(self.p // 2, self.p):
                X[:, j] = random.permutation(self.n) < 2 + j % 4
        else:
            noise *= np.exp(0.6 * X[:, -1] - 0.36)
        return Sample(X, X @ beta + noise, beta, np.nan)


@dataclass(frozen=True)
class Grouped:
    """Every other predictor varies only between groups. Four terms have |t| from 3 to 7."""

    n_groups: int
    size: int
    p: int
    mixed: bool
    family: str = "gaussian"
    slopes: float = 0.0  # the spread between groups of the last predictor's slope, whose mean is 0

    def draw(self, seed):
        random = np.random.default_rng([seed, *str(self).encode()])
        groups = np.repeat(np.arange(self.n_groups), self.size)
        X, beta = autoregressive(random, (len(groups), self.p), 0.4), np.zeros(self.p)
        X[:, ::2] = X[:: self.size, ::2][groups]
        units = np.array([self.n_groups, len(groups)] * 2)
        beta[:4] = random.choice([-1, 1], 4) * random.uniform(3, 7, 4) / np.sqrt(units)
        signal = X @ beta + random.standard_normal(self.n_groups)[groups]
        signal += self.slopes * random.standard_normal(self.n_groups)[groups] * X[:, -1]
        if self.family == "binomial":
            y = 1.0 * (random.logistic(size=len(groups)) < 1.5 * signal)
        else:
            y = signal + random.standard_normal(len(groups))
        return Sample(X, y, beta, np.nan, groups)


def _others(shapes, errors):
    kinds = product(shapes, (3, 7), zip(("blocks", "skewed"), (False, True), strict=True))
    return [OtherDesign(*shape, size, *kind, errors) for shape, size, kind in kinds]


SUITES = {
    "linear": _others(((70, 15), (120, 60), (350, 45)), "normal"),
    "collinear": [Design(n, p, 0.85, "adjacent", 2) for n, p in ((90, 25), (300, 70))],
    "uneven": [Uneven(*s, rare) for s in ((90, 16), (400, 40)) for rare in (False, True)],
    "binary": _others(((90, 12), (180, 25), (350, 60), (1200, 15)), "binomial"),
    "counts": _others(((90, 12), (250, 45)), "poisson"),
    "wide": _others(((70, 400), (130, 1200)), "normal") + _others(((160, 400),), "binomial"),
    "masked": [Design(n, p, 0.8, "random", 6) for n, p in ((80, 600), (150, 1500))],
    "groups": [
        Grouped(*shape, False, family)
        for shape in ((25, 20, 10), (60, 10, 20), (150, 8, 12))
        for family in ("gaussian", "binomial")
    ],
    "mixed": [Grouped(*s, True) for s in ((16, 25, 12), (30, 10, 20), (50, 40, 8), (22, 30, 36))]
    + [Grouped(140, 20, 10, True, slopes=slopes) for slopes in (0, 0.7)],
}


def select(design, sample, **options):
    """The numbers of the selected columns."""
    if getattr(design, "mixed", False):
        table = as_frame(sample.X, y=sample.y, g=sample.groups)
        result = de.select("y ~ . + (1 | g)", table, **options)
    else:
        options |= {"family": design.family, "groups": sample.groups}
        result = de.select_arrays(sample.X, sample.y, **options)
    return set(np.flatnonzero(result.table["selected"]).tolist())
