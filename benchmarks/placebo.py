"""How often made-up predictors are selected for real and simulated fields, and a true one found.

DASK_EVALUE_TEST_DATA names the folder with the real fields.
"""

from functools import partial

import abess
import numpy as np
import xarray as xr
from designs import f1
from fields import BOTH, FIELDS, divisions, persistent
from report import simulate
from scipy import stats
from sklearn.linear_model import LassoCV

import dask_evalue as de


def ours(archive, family, extra="", **options):
    return de.select("y ~ ." + extra, archive, family=family, **options).selected


def on_table(method):
    def run(archive, family):
        rows = archive.reset_coords(drop=True).to_dataframe().dropna()
        X = rows.drop(columns="y")
        return X.columns[method((X - X.mean()) / X.std(), rows["y"])].tolist()

    return run


def two_way_t(X, y):
    """Clustered by time and by station (Cameron, Gelbach and Miller 2011), at Bonferroni's 5%."""
    X = X.assign(intercept=1.0)
    bread = np.linalg.inv(X.T @ X)
    beta = bread @ (X.T @ y)
    scores = (X @ bread).mul(y - X @ beta, axis=0)
    sums = [scores.groupby(axis).sum() for axis in BOTH]
    clustered = [(own**2).sum() * len(own) / (len(own) - 1) for own in sums]
    variance = np.maximum.reduce([sum(clustered) - (scores**2).sum(), *clustered])
    cut = stats.t.isf(0.025 / (X.shape[1] - 1), min(map(len, sums)) - 1)
    return (abs(beta) > cut * np.sqrt(variance))[:-1]


OURS = {"default": ours, "(1 | station)": partial(ours, extra=" + (1 | station)")}
PEERS = {
    "independent rows": partial(ours, time=None, space=None),
    "abess": on_table(lambda X, y: abess.LinearRegression().fit(X.values, y.values).coef_ != 0),
    "LassoCV": on_table(lambda X, y: LassoCV().fit(X, y).coef_ != 0),
    "two-way t": on_table(two_way_t),
}


def fields(name, seed):
    rng = np.random.default_rng(seed)
    field = FIELDS[name](rng)
    archive, family = field.archive(rng), "binomial" if field.binary else "gaussian"
    methods = {"default": ours} if field.binary else OURS | (PEERS if name.endswith("rain") else {})
    scores = {}
    for method, select in methods.items():
        found = set(select(archive, family))
        scores |= {f"{method}: placebo": bool(found - {"true"}), f"{method}: true": "true" in found}
    return scores


def series(steps, seed):
    """Five stations, each with five placebos. The errors' persistence varies."""
    rng, shape = np.random.default_rng(seed), (steps, 5)
    rain = divisions("year").values[rng.integers(125 - steps) :, rng.choice(344, 5)][:steps]
    responses = {f"AR({r})": persistent(rng, shape, r) for r in (0.3, 0.5, 0.8)} | {"rain": rain}
    scores = {}
    for name, y in {"white noise": rng.normal(size=shape), **responses}.items():
        r = 0 if name == "white noise" else 0.8
        variables = {f"x{j}": (BOTH, persistent(rng, shape, r)) for j in range(5)}
        maps = de.select_each("y ~ .", xr.Dataset(variables | {"y": (BOTH, y)}), by="station")
        scores[name] = float(maps["selected"].any("term").mean())
    return scores


def independent(shape, seed):
    """F1 on independent rows that merely have a time and places, with true |t| near 4."""
    rng = np.random.default_rng(seed)
    dims = [BOTH, ("time",), ("station",) if shape[1] > 1 else BOTH] * 3
    sizes = dict(zip(BOTH, shape, strict=True))
    archive = xr.Dataset(
        {f"x{j}": (d, rng.normal(size=[sizes[n] for n in d])) for j, d in enumerate(dims)}
    )
    true = {"x0", "x1", "x2"}
    signal = sum(archive[name] for name in sorted(true)) * 4 / np.sqrt(np.prod(shape))
    archive["y"] = signal + xr.DataArray(rng.normal(size=shape), dims=BOTH)
    archive = archive.assign_coords(
        {n: ("station", rng.uniform(30, 45, shape[1])) for n in ("lat", "lon")}
    )
    found = f1(set(ours(archive, "gaussian")), true)
    plain = f1(set(ours(archive, "gaussian", time=None, space=None)), true)
    return {"default": found, "as independent": plain, "change": found - plain}


if __name__ == "__main__":
    shapes = [(60, 1), (1000, 1), (50, 10), (200, 40)]
    parts = {fields: FIELDS, series: (50, 80, 120), independent: shapes}
    simulate(__doc__, parts, runs=200, first_seed=50000)
