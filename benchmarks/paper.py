"""The paper's simulation studies, in paper mode and with the defaults."""

import warnings

import numpy as np
import pandas as pd
from designs import Design, as_frame, coefficients, support
from report import run_parts, show

import dask_evalue as de

RHOS = (0.5, 0.7, 0.9)


def tuning_table(n, p):
    taus = {"log n": "log"} | {f"n^{power}": n**power for power in (0.1, 0.2, 0.3, 0.4)}
    rows = []
    for rho in RHOS:
        for sample in map(Design(n, p, rho).draw, range(100)):
            for name, tau in taus.items():
                result = de.select_arrays(sample.X, sample.y, method="paper", tau=tau)
                error = sample.prediction_error(coefficients(result))
                rows.append({"rho": rho, "tau": name, "size": len(result.selected), "PE": error})
    return pd.DataFrame(rows).groupby(["tau", "rho"], sort=False).mean().unstack()


def setting1():
    """n = 1000, p = 60, 100 data sets; squared PE in units of 1e-4"""
    table = tuning_table(1000, 60)
    table["PE"] *= 1e4
    show(table)


def setting2():
    """n = 60, p = 1000 with SIS, 100 data sets; squared PE in units of 1e-2"""
    table = tuning_table(60, 1000)
    table["PE"] *= 1e2
    show(table)


def defaults():
    """setting 1 with the defaults and each depth, 100 data sets"""
    rows = []
    for rho in RHOS:
        for sample in map(Design(1000, 60, rho).draw, range(100)):
            noise = sample.y - sample.X @ sample.beta
            empty = not de.select_arrays(sample.X, noise).selected
            for depth in ("mahalanobis", "projection", "halfspace", "marginal"):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    found = support(de.select_arrays(sample.X, sample.y, depth=depth))
                rows.append((depth, rho, len(found), found >= sample.support, bool(caught), empty))
    columns = ["depth", "rho", "size", "all five", "warned", "empty on noise"]
    table = pd.DataFrame(rows, columns=columns).groupby(["depth", "rho"], sort=False).mean()
    show(table.drop(columns="empty on noise"))
    show(table.loc["mahalanobis", ["empty on noise"]])


def mixed_sample(n_groups, size, inverse, seed):
    random = np.random.default_rng([seed, n_groups, inverse])
    effects = np.array([[9, 4.8, 0.6, 0], [4.8, 4, 1, 0], [0.6, 1, 1, 0], [0, 0, 0, 0]])
    X = random.uniform(-2, 2, (n_groups, size, 9))
    Z = np.concatenate([np.ones((n_groups, size, 1)), X[:, :, :3]], axis=2)
    covariance = Z @ effects @ Z.transpose(0, 2, 1) + np.eye(size)
    root = np.linalg.cholesky(np.linalg.inv(covariance) if inverse else covariance)
    y = X[:, :, 0] + X[:, :, 1] + (root @ random.standard_normal((n_groups, size, 1)))[:, :, 0]
    return as_frame(X.reshape(-1, 9), y=y.ravel(), g=np.repeat(np.arange(n_groups), size))


def mixed():
    """the mixed-model study, 200 data sets; all but size in percent"""
    formula, truth, rows = "y ~ . + (1 + x0 + x1 + x2 | g)", {"x0", "x1"}, []
    for shape in ((30, 5), (60, 10)):
        for seed in range(200):
            data = mixed_sample(*shape, True, seed)
            path = de.select(formula, data, method="paper", tau=range(3, 11)).path
            found = {
                f"inverse, paper, τ = {tau:g}": terms for tau, terms in path["selected"].items()
            }
            found["as stated, default"] = de.select(
                formula, mixed_sample(*shape, False, seed)
            ).selected
            for name, terms in found.items():
                errors = 100 * len(set(terms) - truth), 50 * len(truth - set(terms))
                rates = errors[0] / max(len(terms), 1), errors[1]
                rows.append(
                    (
                        name,
                        "{} × {}".format(*shape),
                        *rates,
                        len(terms),
                        100 * (set(terms) == truth),
                    )
                )
    table = pd.DataFrame(rows, columns=["run", "design", "FPR", "FNR", "size", "correct"])
    show(
        table.groupby(["run", "design"], sort=False)
        .mean()
        .unstack()
        .swaplevel(axis=1)
        .sort_index(axis=1)
    )


if __name__ == "__main__":
    run_parts(__doc__, setting1, setting2, defaults, mixed)
