"""Speed in memory, each time beside a peer or a floor from the same run."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import abess
import numpy as np
import pandas as pd
from designs import Design, as_frame, support
from report import processes, race, run_parts, show, timed
from sklearn.linear_model import LassoCV

import dask_evalue as de
from dask_evalue.depth import DEPTHS
from dask_evalue.execution.process import tuned_process


def long():
    """n = 1,000,000, p = 100"""
    sample = Design(1_000_000, 100, 0.5).draw(0)
    X, y = sample.X, sample.y
    assert support(de.select_arrays(X, y)) == sample.support
    race(5, ours=lambda: de.select_arrays(X, y), gram=lambda: X.T @ X)


def long_peers():
    """n = 1,000,000, p = 100, once each"""
    sample = Design(1_000_000, 100, 0.5).draw(0)
    X, y = sample.X, sample.y
    de.select_arrays(X[:1000], y[:1000])
    race(
        1,
        abess=lambda: abess.LinearRegression().fit(X, y),
        LassoCV=lambda: LassoCV().fit(X, y),
        ours=lambda: de.select_arrays(X, y),
    )


def _race_small():
    for n, p in ((100, 10), (300, 30), (1000, 60)):
        sample = Design(n, p, 0.5).draw(0)
        print(f"{n} × {p}")
        race(
            31,
            ours=partial(de.select_arrays, sample.X, sample.y),
            abess=lambda sample=sample: abess.LinearRegression().fit(sample.X, sample.y),
        )


def small():
    """small tables, in a process with a warm allocator"""
    with processes(1) as process:
        process.submit(_race_small).result()


def projection():
    """61 projection e-values, R = 1000, 1,000 directions, on one core"""
    points, reference = np.random.default_rng(0).normal(size=(2, 1000, 60))
    depth, axes = DEPTHS["projection"], np.eye(60)

    def updated():
        cloud = depth.prepare(points, reference, 0)
        moved = [cloud.moved(points[:, [j]], axes[[j]]) for j in range(60)]
        return np.mean([cloud.depths(), *moved], axis=1)

    def recomputed():
        clouds = [points, *(points * (1 - axis) for axis in axes)]
        return np.array([depth.prepare(cloud, reference, 0).depths().mean() for cloud in clouds])

    with tuned_process():
        np.testing.assert_allclose(updated(), recomputed())
        race(5, updated=updated, recomputed=recomputed)


def logistic():
    """n = 200,000, p = 50"""
    sample = Design(200_000, 50, 0.5, snr=2, errors="binomial").draw(0)
    X, y = sample.X, sample.y
    assert support(de.select_arrays(X, y, family="binomial")) == sample.support
    race(
        1,
        abess=lambda: abess.LogisticRegression().fit(X, y),
        ours=lambda: de.select_arrays(X, y, family="binomial"),
    )


def against_lmer(data, random):
    """lmer's time is its own clock's, without starting R or reading the file."""
    fixed = " + ".join(name for name in data if name.startswith("x"))
    formula = f"y ~ {fixed} + {random}"
    ours, result = min(
        (timed(lambda: de.select(formula, data)) for _ in range(2)), key=lambda t: t[0]
    )
    assert support(result) == set(range(5))
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        script = (
            f"suppressMessages(library(lme4)); d <- read.csv('{path}');"
            f"t <- system.time(m <- lmer({formula}, d));"
            "cat(t[['elapsed']], format(REMLcrit(m), digits=15))"
        )
        output = subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout
    seconds, criterion = map(float, output.split())
    times = pd.Series({"one lmer fit": seconds, "our whole selection": ours})
    show(pd.DataFrame({"seconds": times, "ratio to ours": times / ours}))
    print(f"our REML criterion less lmer's: {result.full.reml_criterion - criterion:.2g}")


def slopes():
    """500,000 rows, 25,000 groups, 20 predictors, a random slope"""
    sample, random = Design(500_000, 20, 0.5).draw(0), np.random.default_rng(1)
    groups, effects = random.integers(25_000, size=500_000), random.normal(size=(2, 25_000))
    y = sample.y + effects[0, groups] + 0.5 * effects[1, groups] * sample.X[:, 0]
    against_lmer(as_frame(sample.X, y=y, g=groups), "(1 + x0 | g)")


def crossed():
    """75,000 rows, 3,000 × 1,000 levels, 20 predictors"""
    sample, random = Design(75_000, 20, 0.5).draw(0), np.random.default_rng(1)
    a, b = random.integers(3000, size=75_000), random.integers(1000, size=75_000)
    y = sample.y + random.normal(size=3000)[a] + 0.5 * random.normal(size=1000)[b]
    against_lmer(as_frame(sample.X, y=y, a=a, b=b), "(1 | a) + (1 | b)")


if __name__ == "__main__":
    run_parts(__doc__, long, long_peers, small, projection, logistic, slopes, crossed)
