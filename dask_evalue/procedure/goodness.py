"""How well a model fits: its log likelihood, and the share that it explains."""

import numpy as np

from dask_evalue.block import Block
from dask_evalue.models.linear import Linear
from dask_evalue.models.protocol import Estimate
from dask_evalue.procedure.problem import FullFit


def log_likelihood(full: FullFit, estimate: Estimate) -> float:
    """As statsmodels and lme4 have it: restricted for a mixed model, and NaN for a mere loss."""
    model, count = full.model, estimate.basis.count
    if estimate.random is not None:
        return -estimate.random.reml_criterion / 2
    if own := getattr(model, "log_likelihood", None):
        return own(full.rows, estimate)
    if type(model) is Linear:
        whole = count == full.rows.summary.n_rows
        log_weights = (
            full.rows.summary.log_weights if whole else full.rows.total("fit", _log_weights)
        )
        variance = max(2 * estimate.loss / count, np.finfo(float).tiny)
        return float(log_weights - count * (np.log(2 * np.pi * variance) + 1)) / 2
    return np.nan


def _log_weights(block: Block) -> float:
    return 0.0 if block.weights is None else np.log(block.weights).sum()


def r_squared(full: FullFit, estimate: Estimate) -> float:
    """The share of the deviance that the fixed effects explain, beyond any intercept."""
    empty = estimate.basis.subset([])
    if type(estimate.model) is Linear:
        return 1 - estimate.basis.rss / empty.rss
    null = full.model.fit(full.rows, empty, estimate)
    return 1 - estimate.loss / null.loss
