"""How often the true terms are found where dependence, size or width makes that hard."""

import warnings
from itertools import product

import dask
import dask.array as da
import numpy as np
import pandas as pd
from designs import Design, OtherDesign, as_frame, f1, support
from peers import default, splicing
from report import processes, run_parts, show
from scipy import special
from threadpoolctl import threadpool_limits

import dask_evalue as de

SEEDS = range(1000, 1100)
TRUTH = set(range(5))


def groups():
    """exact recovery; 5,000 rows in 200 groups that share predictors and errors, 60 data sets"""
    rows = []
    for sample in map(Design(5000, 30, 0.5, errors="grouped").draw, SEEDS[:60]):
        found = {
            "groups=": np.flatnonzero(default(sample, "gaussian")),
            "without": support(de.select_arrays(sample.X, sample.y)),
            "abess": np.flatnonzero(splicing(sample, "gaussian")),
        }
        rows.append({name: set(terms) == TRUTH for name, terms in found.items()})
    show(pd.DataFrame(rows).mean())


def _sorted_chunks(X, y):
    order = np.argsort(y, kind="stable")
    return da.from_array(X[order], (100_000, -1), name=False), y[order]


def weak_signals():
    """exact in 20 runs; n = 1,000,000, p = 20, |t| near 8, rows sorted by the response"""
    rows, n = [], 10**6
    for random in map(np.random.default_rng, SEEDS[:20]):
        X = random.standard_normal((n, 20))
        signal, noise = X[:, :5].sum(axis=1) * 8 / n**0.5, random.standard_normal(n)
        data = _sorted_chunks(X, signal + noise)
        found = {b: de.select_arrays(*data, bootstrap=b) for b in ("blb", "sdb", "moon", "normal")}
        data = _sorted_chunks(X, random.random(n) < special.expit(2 * signal))
        found["blb, logistic"] = de.select_arrays(*data, family="binomial", bootstrap="blb")
        g = random.integers(50_000, size=n)
        table = as_frame(X, y=signal + noise + random.standard_normal(50_000)[g], g=g)
        found["blb, mixed"] = de.select("y ~ . + (1 | g)", table.sort_values("y"), bootstrap="blb")
        rows.append({name: support(result) == TRUTH for name, result in found.items()})
    show(pd.DataFrame(rows).sum())


def screening():
    """mean F1 with more columns than rows, 20 data sets a design"""
    rows, shapes = [], ((60, 1000), (200, 5000))
    for shape, rho, signals in product(shapes, (0.5, 0.7, 0.9), ("adjacent", "spread")):
        for sample in map(Design(*shape, rho, signals).draw, SEEDS[:20]):
            found = (set(np.flatnonzero(m(sample, "gaussian"))) for m in (default, splicing))
            rows.append((str(shape), signals, rho, *(f1(terms, sample.support) for terms in found)))
    table = pd.DataFrame(rows, columns=["shape", "signals", "rho", "default", "abess"])
    show(table.groupby(["shape", "signals", "rho"], sort=False).mean())
    show(table[["default", "abess"]].mean())


def _mean_f1(design):
    warnings.simplefilter("ignore")
    with threadpool_limits(1), dask.config.set(scheduler="sync"):
        scores = [
            [f1(set(np.flatnonzero(m(s, design.family))), s.support) for m in (default, splicing)]
            for s in map(design.draw, SEEDS[:40])
        ]
    return vars(design) | dict(zip(("default", "abess"), np.mean(scores, axis=0), strict=True))


def other_designs():
    """mean F1 with other sizes, predictors and errors than the comparison's, 40 data sets each"""
    shapes = ((80, 30), (300, 50), (150, 120), (150, 600))
    kinds = [("normal", p) for p in ("independent", "equicorrelated", "blocks", "skewed")]
    kinds += product(("t3", "binomial", "poisson"), ("independent", "blocks"))
    designs = [
        OtherDesign(*shape, size, predictors, strong, errors)
        for shape, size, (errors, predictors) in product(shapes, (2, 10, 20), kinds)
        for strong in (False, True)
    ]
    with processes(2) as pool:
        table = pd.DataFrame(pool.map(_mean_f1, designs))
    table["lead"] = table["default"] - table["abess"]
    for by in (["errors"], ["errors", "size"], ["errors", "n", "p"]):
        show(table.groupby(by, sort=False)[["default", "abess", "lead"]].mean())
    print(f"{len(table)} designs; ahead by over 0.03 in {sum(table['lead'] > 0.03)}; behind in:")
    show(table[table["lead"] < -0.03].sort_values("lead"))


if __name__ == "__main__":
    run_parts(__doc__, groups, weak_signals, screening, other_designs)
