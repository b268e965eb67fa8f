"""Where to expand a loss that is not quadratic.

With few rows for its columns, a GLM's full fit is inflated, or lies at infinity, and one step
from there misjudges small models. The stepwise search then expands about the fit of the model
that it would itself select: Wald tests for the terms in it, and score tests for the others.
"""

import numpy as np

from dask_evalue.graph.problem import FullFit
from dask_evalue.models.linear import Linear
from dask_evalue.models.newton import slope_at
from dask_evalue.models.protocol import Estimate
from dask_evalue.selection import stepwise
from dask_evalue.selection.expansion import Terms
from dask_evalue.selection.scale import Scale

_AMPLE_ROWS_PER_COEFFICIENT = 200
_MOST_ROUNDS = 10


def needs_anchor(full: FullFit) -> bool:
    estimate, options = full.estimate, full.problem.options
    if isinstance(estimate.model, Linear) or options.refit or not full.free_terms:
        return False
    few_rows = estimate.basis.count < _AMPLE_ROWS_PER_COEFFICIENT * estimate.basis.size
    return not estimate.converged or (few_rows and options.search == "stepwise")


def find_anchor(full: FullFit, scale: Scale) -> tuple[Estimate, int]:
    """A point in the full model's coordinates, and how many coefficients were fitted to get it."""
    basis, model = full.estimate.basis, full.model
    # Replicates whose covariance is exactly the model's, so that the search draws nothing.
    unit = np.tile(np.eye(basis.size) * np.sqrt(basis.size), (1, 2, 1))
    expansion = full.expansion(full.estimate, unit * np.sqrt(full.estimate.dispersion))
    terms: Terms = frozenset()
    near, tried = full.estimate, {}
    while terms not in tried and len(tried) < _MOST_ROUNDS:
        fit = full.refit(expansion.columns(terms), near)
        theta = basis.embedding(fit.basis) @ fit.theta
        slope = slope_at(full.rows, model, basis, theta)
        root = slope.root(exact=False) if slope.finite else None
        if root is None or (tried and not fit.converged):
            break
        point = Estimate(model, basis, theta, root, fit.loss, fit.dispersion)
        tried[terms] = fit, point
        expansion = full.expansion(point, unit * np.sqrt(fit.dispersion), slope.gradient)
        terms = stepwise.search(expansion, scale.cut)
        step = slope.step(root)
        near = Estimate(model, basis, theta + step, root, fit.loss, fit.dispersion)
    if not tried:
        return full.estimate, basis.size
    largest = max((fit for fit, _ in tried.values()), key=lambda fit: fit.basis.size)

    def cost(pair: tuple[Estimate, Estimate]) -> float:
        size = pair[0].basis.size
        return model.misfit(pair[0], largest) + size * scale.cut(size) ** 2

    fit, point = min(tried.values(), key=cost)
    return point, fit.basis.size
