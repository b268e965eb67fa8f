"""The methods under comparison. Each takes a sample and a family, and gives the slopes."""

from itertools import combinations

import abess
import numpy as np
from designs import coefficients
from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers
from sklearn.linear_model import LassoCV, LogisticRegressionCV

import dask_evalue as de

MOST_FOR_EXHAUSTIVE = 12


def default(sample, family):
    return coefficients(de.select_arrays(sample.X, sample.y, family=family, groups=sample.groups))


def paper(sample, family):
    options = {"family": family, "groups": sample.groups, "method": "paper"}
    return coefficients(de.select_arrays(sample.X, sample.y, **options))


def splicing(sample, family):
    kinds = {"gaussian": "Linear", "binomial": "Logistic", "poisson": "Poisson"}
    return getattr(abess, f"{kinds[family]}Regression")().fit(sample.X, sample.y).coef_


def lasso(sample, family):
    if family == "gaussian":
        return LassoCV().fit(sample.X, sample.y).coef_
    model = LogisticRegressionCV(Cs=np.geomspace(0.003, 1, 12), l1_ratios=[1], solver="liblinear")
    return model.set_params(scoring="neg_log_loss").fit(sample.X, sample.y).coef_[0]


def scad(sample, family):
    """Along a path, choosing by BIC, which recovers supports better than cross-validation."""
    X, y = _centred(sample)
    solver, path = solvers.AndersonCD(fit_intercept=False, warm_start=True), []
    model = GeneralizedLinearEstimator(datafits.Quadratic(), solver=solver)
    for alpha in abs(y @ X).max() / len(y) * np.geomspace(1, 0.01, 30):
        model.penalty = penalties.SCAD(alpha, 3.7)
        path.append(model.fit(X, y).coef_.copy())
        if np.count_nonzero(path[-1]) > len(y) / np.log(len(y)):
            break
    return min(path, key=lambda b: _bic(np.sum((y - X @ b) ** 2), np.count_nonzero(b), len(y)))


def forward(sample, family):
    """Add the best column for as long as BIC falls, up to n / log n of them."""
    (X, y), model, n = _centred(sample), [], len(sample.y)
    while len(model) < min(X.shape[1], n / np.log(n)):
        squares = np.einsum("ij,ij->j", X, X)
        squares[model] = np.inf
        gains = (y @ X) ** 2 / squares
        if _bic(y @ y - gains.max(), 1, n) >= _bic(y @ y, 0, n):
            break
        model.append(gains.argmax())
        axis = X[:, model[-1]] / np.sqrt(squares[model[-1]])
        X, y = X - np.outer(axis, axis @ X), y - axis * (axis @ y)
    return _least_squares(*_centred(sample), model)


def exhaustive(sample, family):
    """Every subset, by BIC."""
    (X, y), p = _centred(sample), sample.X.shape[1]
    subsets = (list(model) for size in range(p + 1) for model in combinations(range(p), size))
    fits = (_least_squares(X, y, model) for model in subsets)
    return min(fits, key=lambda b: _bic(np.sum((y - X @ b) ** 2), np.count_nonzero(b), len(y)))


def methods(design):
    found = {"default": default, "paper mode": paper, "abess": splicing}
    if design.family != "poisson":  # scikit-learn has no lasso for counts
        found["LassoCV"] = lasso
    if design.family == "gaussian":
        found |= {"SCAD": scad, "forward BIC": forward}
        found |= {"exhaustive BIC": exhaustive} if design.p <= MOST_FOR_EXHAUSTIVE else {}
    return found


def _centred(sample):
    return np.asfortranarray(sample.X - sample.X.mean(axis=0)), sample.y - sample.y.mean()


def _least_squares(X, y, model):
    slopes = np.zeros(X.shape[1])
    slopes[model] = np.linalg.lstsq(X[:, model], y)[0]
    return slopes


def _bic(rss, size, n):
    return n * np.log(rss) + size * np.log(n)
