"""Accuracy and time beside abess, the lasso, SCAD, forward stepwise and exhaustive search."""

import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from designs import Design, f1
from figures import box_plots, headline
from peers import methods
from report import arguments, processes, show, timed
from threadpoolctl import threadpool_limits

RHOS, SIGNALS = (0.35, 0.7, 0.9), ("adjacent", "spread")
SHAPES = ((100, 10), (200, 100), (500, 100), (5000, 100))
SUITES = {
    "paper": [Design(*s, rho) for s in ((1000, 60), (60, 1000)) for rho in (0.5, 0.7, 0.9)],
    "AR(1)": [
        Design(*shape, *rest) for shape in SHAPES for rest in product(RHOS, SIGNALS, (0.25, 1, 6))
    ],
    "heteroskedastic": [Design(500, 100, rho, "random", 1, "heteroskedastic") for rho in RHOS],
    "grouped": [Design(5000, 30, rho, "random", 1, "grouped") for rho in RHOS],
    "logistic": [
        Design(*shape, rho, "random", 4, "binomial")
        for shape, rho in product(((200, 20), (500, 100), (2000, 50)), RHOS)
    ],
    "Poisson": [
        Design(*shape, rho, "random", 0.5, "poisson")
        for shape, rho in product(((200, 20), (500, 100), (2000, 50)), RHOS)
    ],
}
INDEPENDENT = ["paper", "AR(1)"]
DESIGN = ["suite", "n", "p", "rho", "signals", "snr"]


def trial(suite, design, seeds):
    """Every method on one core. A first, untimed run pays for imports and compilation."""
    warnings.simplefilter("ignore")
    rows = []
    with threadpool_limits(1), dask.config.set(scheduler="sync"):
        for seed, (name, method) in product([seeds[0], *seeds], methods(design).items()):
            sample = design.draw(seed)
            seconds, slopes = timed(partial(method, sample, design.family), time.process_time)
            found, truth = set(np.flatnonzero(slopes)), sample.support
            scores = {"exact": found == truth, "F1": f1(found, truth), "size": len(found)}
            scores |= {"PE": sample.prediction_error(slopes), "seconds": seconds}
            rows.append({"suite": suite, **vars(design), "method": name, **scores})
    return pd.DataFrame(rows[len(methods(design)) :])


def summarise(runs):
    """Each design counts once, however many data sets it had."""
    measures = dict.fromkeys(["exact", "F1", "size"], "mean") | {"PE": "median", "seconds": "mean"}
    by_design = runs.fillna({"snr": 0}).groupby([*DESIGN, "method"], sort=False, as_index=False)
    runs = by_design.agg(measures)
    show(runs.groupby(["suite", "method"], sort=False).agg(measures))
    linear = runs[runs["suite"].isin(INDEPENDENT)]
    print("\nIndependent-error linear designs")
    show(linear.groupby("method", sort=False).agg(measures))
    for by in (["n", "p"], ["snr"], ["rho"]):
        show(linear.pivot_table("F1", by, "method", sort=False))
    show(linear.pivot_table("exact", "snr", "method", sort=False))
    show(linear.pivot_table("PE", ["n", "p"], "method", "median", sort=False))
    show(linear.pivot_table("seconds", ["n", "p"], "method", sort=False))
    scores = runs.pivot_table("F1", DESIGN, "method", sort=False)
    leads = scores.drop(columns="default").rsub(scores["default"], axis=0)
    print("\nThe default's lead in F1, by design")
    counts = {"behind by over 0.03": (leads < -0.03).sum(), "ahead": (leads > 0.03).sum()}
    show(leads.describe().T[["count", "mean", "min", "max"]].assign(**counts))
    for peer in leads:
        show(scores.loc[leads[peer].nsmallest(3).index, ["default", peer]])


def main():
    given = arguments(__doc__, seeds=100, first_seed=1000, processes=2, out="comparison")
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    fewer = seeds[: -(-len(seeds) // 4)]  # for long data, on which abess is slow
    jobs = [
        (s, d, fewer if d.n > 1000 else seeds) for s, designs in SUITES.items() for d in designs
    ]
    with processes(given.processes) as pool:
        runs = pd.concat(pool.map(trial, *zip(*jobs, strict=True)), ignore_index=True)
    (out := Path(given.out)).mkdir(exist_ok=True)
    runs.to_csv(out / "runs.csv", index=False)
    summarise(runs)
    box_plots(runs[runs["suite"] == "paper"]).savefig(out / "box-plots.png", dpi=100)
    headline(runs).savefig(out / "comparison.png", dpi=110)


if __name__ == "__main__":
    main()
