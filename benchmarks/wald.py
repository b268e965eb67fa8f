"""The plain baseline: stepwise selection on robust Wald statistics, with the default's cut."""

import numpy as np
from scipy import special, stats


def robust_t(X, y, family, groups):
    """Of each slope, by a fresh fit: HC2 errors, or clustered ones."""
    X = np.column_stack([np.ones(len(y)), X])
    (n, k), beta = X.shape, np.zeros(X.shape[1])
    inverse = {"binomial": special.expit, "poisson": np.exp}.get(family, lambda eta: eta)
    for _ in range(30):
        mean = inverse(X @ beta)
        weights = {"binomial": mean * (1 - mean), "poisson": mean}.get(family, np.ones(n))
        bread = np.linalg.inv((X.T * weights) @ X + 1e-10 * np.eye(k))
        step = bread @ ((y - mean) @ X)
        beta += step / max(1, abs(X @ step).max() / 5) if family != "gaussian" else step
        if family == "gaussian" or abs(step).max() < 1e-6:
            break
    influence = X @ bread
    scores = influence * (y - inverse(X @ beta))[:, None]
    if groups is None:
        scores /= np.sqrt(np.maximum(1 - weights * np.vecdot(influence, X), 1e-12))[:, None]
    else:
        scores = np.add.reduceat(scores, np.flatnonzero(np.diff(groups, prepend=-1)))
        scores *= np.sqrt(len(scores) / (len(scores) - 1) * (n - 1) / (n - k))
    return abs(beta / np.linalg.norm(scores, axis=0))[1:]


def stepwise_wald(sample, family):
    """From the empty model: drop the weakest failing term, or else add the strongest passing."""
    (n, p), groups = sample.X.shape, sample.groups
    freedom = len(set(groups)) - 1 if groups is not None else n - min(p, n / np.log(n)) - 1
    cut = stats.t.isf(stats.norm.sf(np.sqrt(np.log(n) + (1 + (p > n)) * np.log(p))), freedom)

    def t(columns):
        return robust_t(sample.X[:, columns], sample.y, family, groups)

    model, seen = [], set()
    while frozenset(model) not in seen and len(model) < n / np.log(n):
        seen.add(frozenset(model))
        if model and (inside := t(model)).min() < cut:
            model.pop(inside.argmin())
            continue
        outside = {j: t([*model, j])[-1] for j in range(p) if j not in model}
        if max(outside.values(), default=0) > cut:
            model.append(max(outside, key=outside.get))
    return set(model)
