"""Realised error rates, power and the coverage of simultaneous intervals, beside knockoffs."""

from dataclasses import dataclass, field

import fields
import numpy as np
import pandas as pd
from report import simulate
from scipy.special import expit

import dask_evalue as de

FDR, FWER = 0.1, 0.05


@dataclass
class Sample:
    data: object
    truth: pd.Series  # every candidate's coefficient
    options: dict = field(default_factory=dict)
    formula: str = "y ~ ."


def predictors(rng, n, p, r=0.5):
    return fields.persistent(rng, (p, n), r).T


def effects(rng, p, count, size):
    beta = np.zeros(p)
    beta[rng.choice(p, count, replace=False)] = size * rng.choice([-1, 1], count)
    return beta


def table(X, y, beta, formula="y ~ .", groups=None, **options):
    frame = pd.DataFrame(X).add_prefix("x")
    truth, frame = pd.Series(beta, frame.columns), frame.assign(y=y)
    return Sample(frame if groups is None else frame.assign(g=groups), truth, options, formula)


def linear(noise, n=300, p=30, count=6, r=0.5, size=0.28):
    def draw(rng):
        X, beta = predictors(rng, n, p, r), effects(rng, p, count, size)
        return table(X, X @ beta + noise(rng, X), beta)

    return draw


def normal(rng, X):
    return rng.normal(size=len(X))


def logistic(rng):
    X, beta = predictors(rng, 500, 20), effects(rng, 20, 5, 0.5)
    return table(X, rng.random(500) < expit(X @ beta), beta, family="binomial")


def poisson(rng):
    X, beta = predictors(rng, 300, 20), effects(rng, 20, 5, 0.22)
    return table(X, rng.poisson(np.exp(0.3 + X @ beta)), beta, family="poisson")


def clustered(count, formula, **options):
    """Half of the predictors are constant within groups, and the others vary with them too."""

    def draw(rng):
        groups = np.repeat(np.arange(count), rng.integers(4, 17, count))
        X = predictors(rng, count, 12)[groups]
        X[:, 6:] = 0.7 * (X[:, 6:] + predictors(rng, len(groups), 6))
        beta = effects(rng, 12, 3, 0.4)
        y = X @ beta + 0.8 * rng.normal(size=count)[groups] + rng.normal(size=len(groups))
        sample = table(X, y, beta, formula, groups)
        sample.options = options
        return sample

    return draw


def wide(rng):
    X, beta = predictors(rng, 200, 1000), effects(rng, 1000, 5, 0.8)
    return table(X, X @ beta + rng.normal(size=200), beta)


def real(name, formula):
    def draw(rng):
        field = fields.FIELDS[name](rng)
        archive = field.archive(rng)
        truth = pd.Series(0.0, list(archive.data_vars)[1:])
        truth["true"] = 0.2 * np.std(field.values - field.values.mean(axis=0))
        return Sample(archive, truth, formula=formula)

    return draw


DESIGNS = {
    "correlated predictors": linear(normal, r=0.8, size=0.45),
    "no true term": linear(normal, count=0),
    "skewed noise": linear(lambda rng, X: rng.exponential(size=len(X)) - 1),
    "uneven noise": linear(lambda rng, X: normal(rng, X) * np.exp(X[:, 0] / 2) * 0.8),
    "logistic": logistic,
    "Poisson": poisson,
    "80 groups": clustered(80, "y ~ .", groups="g"),
    "mixed, 40 groups": clustered(40, "y ~ . - g + (1 | g)"),
    "200 × 1,000": wide,
    "annual rain": real("annual rain", "y ~ ."),
    "annual rain, (1 | station)": real("annual rain", "y ~ . + (1 | station)"),
    "monthly rain": real("monthly rain", "y ~ ."),
}
BESIDE_KNOCKOFFS = {
    "500 × 50, 15 true": linear(normal, 500, 50, 15, 0, 0.16),
    "300 × 100, 20 true, r = 0.5": linear(normal, 300, 100, 20, 0.5, 0.3),
    "300 × 30, 6 true": linear(normal, 300, 30, 6, 0, 0.22),
}


def series(rng):
    """Persistent predictors and errors, at one station."""
    X, beta = fields.persistent(rng, (600, 40)), effects(rng, 40, 12, 0.35)
    sample = table(X, X @ beta + fields.persistent(rng, (600,)), beta)
    sample.data.index = pd.date_range("1970", periods=600, freq="MS")
    return sample


BESIDE_KNOCKOFFS["600 months × 40, 12 true, all persistent"] = series


def outcome(selected, truth):
    true = set(truth.index[truth != 0])
    false = len(set(selected) - true)
    return false / max(len(selected), 1), false > 0, len(set(selected) & true) / max(len(true), 1)


def rates(name, seed):
    sample = DESIGNS[name](np.random.default_rng(seed))
    first = de.select(sample.formula, sample.data, fdr=FDR, **sample.options)
    second = de.select(sample.formula, sample.data, fwer=FWER, **sample.options)
    share, _, power = outcome(first.selected, sample.truth)
    intervals = second.conf_int().drop("Intercept")
    covered = sample.truth[intervals.index].between(intervals["lower"], intervals["upper"]).all()
    false = outcome(second.selected, sample.truth)[1]
    return {"FDR": share, "power": power, "FWER": false, "coverage": covered}


def knockoffs(name, seed):
    from knockpy import KnockoffFilter

    sample = BESIDE_KNOCKOFFS[name](np.random.default_rng(seed))
    X, y = sample.data.drop(columns="y").to_numpy(), sample.data["y"].to_numpy()
    np.random.seed(seed)
    passed = KnockoffFilter(fstat="lasso", ksampler="gaussian").forward(X, y, fdr=FDR)
    theirs = outcome(sample.truth.index[passed > 0].tolist(), sample.truth)
    ours = outcome(de.select("y ~ .", sample.data, fdr=FDR).selected, sample.truth)
    return {"FDR": ours[0], "power": ours[2], "their FDR": theirs[0], "their power": theirs[2]}


def pair(_, seed):
    """Two predictors correlated at 0.98, of which one matters."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(300, 10))
    X[:, 1] = 0.98 * X[:, 0] + np.sqrt(1 - 0.98**2) * X[:, 1]
    result = de.select_arrays(X, 0.3 * X[:, 0] + rng.normal(size=300), fdr=FDR)
    sets = result.sets["terms"][result.sets["selected"]].tolist()
    return {"set reported": ["x0", "x1"] in sets, "x0 selected": "x0" in result.selected}


def winters(_, seed):
    """The README's map, with whole years from July to June shuffled."""
    rain = fields.real("climdiv_prcp.nc")[["climdiv_prcp_inches"]].sel(
        time=slice("1950-07", "2018-06")
    )
    order = np.random.default_rng(seed).permutation(68)[:, None] * 12 + np.arange(12)
    rain = rain.isel(time=order.ravel()).assign_coords(time=rain["time"])
    files = {"nino34": "nina34.data", "nao": "norm.nao.monthly.b5001.current.ascii"}
    indices = [de.read_index(fields.FOLDER / file, name) for name, file in files.items()]
    formula = "anomaly(climdiv_prcp_inches) ~ lags(anomaly(nino34), 0, 6) + lags(nao, 0, 6)"
    found = de.select_each(
        formula, [rain, *indices], by="instance", subset="season == 'DJF'", fdr=FDR
    )
    return {"maps that show anything": bool(found["set_selected"].any())}


def maps(_, seed):
    """Annual rain of the last 60 years in each division, on three made-up indices."""
    archive = fields.divisions("year").archive(rng := np.random.default_rng(seed), effect=0)
    archive = archive.assign(other=("time", fields.persistent(rng, (124,)))).isel(
        time=slice(-60, None)
    )
    found = de.select_each("y ~ slow_index + white_index + other", archive, by="station", fdr=FDR)
    return {"maps that show anything": bool(found["selected"].any())}


if __name__ == "__main__":
    parts = {
        rates: DESIGNS,
        knockoffs: BESIDE_KNOCKOFFS,
        pair: ["0.98"],
        maps: ["made up"],
        winters: ["shuffled"],
    }
    simulate(__doc__, parts, runs=500, first_seed=40000)
