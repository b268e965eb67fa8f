"""A whole selection in each family, beside one fit of its peer. Needs R and its packages."""

import subprocess
import tempfile
from pathlib import Path

import abess
import dask.dataframe as dd
import numpy as np
import pandas as pd
from designs import Design, as_frame, support
from families import cox
from report import race, run_parts, show, timed
from scale import watched
from scipy.special import expit

import dask_evalue as de

TRUTH = set(range(5))


def columns(n, p):
    return Design(n, p, 0.5).draw(0).X, 0.3 * (np.arange(p) < 5), np.random.default_rng(1)


def against_r(data, formula, family, package, call):
    """R's time is its own clock's, without starting it or reading the file."""
    formula = formula.format(" + ".join(name for name in data if name.startswith("x")))
    runs = [timed(lambda: de.select(formula, data, family=family)) for _ in range(3)]
    ours, result = min(runs, key=lambda run: run[0])
    assert support(result) == TRUTH
    with tempfile.TemporaryDirectory() as folder:
        data.astype(float).to_csv(path := Path(folder, "data.csv"), index=False)
        script = (
            f"library({package}); d <- read.csv('{path}', colClasses = 'numeric');"
            f"cat(system.time({call.format(formula)})[['elapsed']])"
        )
        theirs = subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout
    times = pd.Series({call.partition("(")[0]: float(theirs), "ours": ours})
    show(pd.DataFrame({"seconds": times, "ratio to ours": times / ours}))
    return result, ours


def logistic_mixed():
    """100,000 × 20, in 2,000 groups"""
    import gpboost

    X, beta, rng = columns(100_000, 20)
    g = rng.integers(2000, size=len(X))
    y = rng.random(len(X)) < expit(X @ beta + rng.normal(size=2000)[g])
    call = "glmmTMB({}, d, binomial)"
    result, ours = against_r(as_frame(X, y=y, g=g), "y ~ {} + (1 | g)", "binomial", "glmmTMB", call)
    model = gpboost.GPModel(group_data=g, likelihood="bernoulli_logit")
    seconds = timed(lambda: model.fit(1.0 * y, np.column_stack([np.ones(len(X)), X])))[0]
    gap = result.full.log_likelihood + model.get_current_neg_log_likelihood()
    print(
        f"one GPBoost fit: {seconds:.3g} s, {seconds / ours:.3g} times ours; {gap:.2g} less likely"
    )


def proportional_hazards():
    """200,000 × 50"""
    X, beta, rng = columns(200_000, 50)
    against_r(
        as_frame(X, **cox(rng, X, beta)), "Surv(t, event) ~ {}", "cox", "survival", "coxph({}, d)"
    )


def four_classes():
    """50,000 × 30"""
    X, beta, rng = columns(50_000, 30)
    y = (X @ np.outer(beta, [0, 1, -1, 0.5]) + rng.gumbel(size=(len(X), 4))).argmax(axis=1)
    assert support(de.select_arrays(X, y, family="multinomial")) == TRUTH
    race(
        2,
        abess=lambda: abess.MultinomialRegression().fit(X, y),
        ours=lambda: de.select_arrays(X, y, family="multinomial"),
    )


def quantile():
    """200,000 × 30"""
    X, beta, rng = columns(200_000, 30)
    data = as_frame(X, y=X @ beta + rng.standard_t(5, len(X)))
    against_r(data, "y ~ {}", de.Quantile(0.9), "quantreg", "rq({}, 0.9, d, method = 'fn')")


def _wet_days(seed):
    rng = np.random.default_rng(seed)
    X, g = rng.standard_normal((250_000, 10)), rng.integers(20_000, size=250_000)
    eta = 0.1 * X[:, :5].sum(axis=1) + np.random.default_rng(0).normal(size=20_000)[g]
    return as_frame(X, y=rng.random(250_000) < expit(eta), g=g)


def beyond_memory():
    """a logistic mixed model of 20,000,000 rows in 20,000 groups, on two workers of 1 GB"""
    with watched():
        data = dd.from_map(_wet_days, range(1, 81))
        seconds, result = timed(lambda: de.select("y ~ . + (1 | g)", data, family="binomial"))
    assert support(result) == TRUTH
    print(f"{seconds:.0f} s")


if __name__ == "__main__":
    run_parts(__doc__, logistic_mixed, proportional_hazards, four_classes, quantile, beyond_memory)
