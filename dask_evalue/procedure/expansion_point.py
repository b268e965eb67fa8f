"""Where to expand the loss when the full fit is a poor place for it.

With few rows for its columns, a GLM's full fit is inflated, or lies at infinity. With few groups,
a full mixed model has no degrees of freedom left for its variances. Either misjudges small
models. The search then expands about the fit of the model that it would itself select, which
gives Wald tests for the terms in that model and score tests for the others.
"""

from dataclasses import dataclass, replace

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.models.linear import Linear
from dask_evalue.models.mixed.model import Mixed
from dask_evalue.models.newton import slope_at
from dask_evalue.models.protocol import Estimate
from dask_evalue.procedure.problem import FullFit
from dask_evalue.procedure.units import Units
from dask_evalue.selection import stepwise
from dask_evalue.selection.expansion import Expansion, Terms
from dask_evalue.selection.scale import Scale

_AMPLE_ROWS, _AMPLE_LEVELS = 200, 2  # for each coefficient
_MOST_ROUNDS = 10


@dataclass(frozen=True)
class Anchor:
    terms: Terms | None  # None for the full model
    fit: Estimate  # of those terms
    point: Estimate  # the same, in the full model's coordinates
    gradient: Array  # of the loss there
    leniency: Array | None = None  # a factor on each term's τ, once refits have vetted the anchor

    @property
    def one_step(self) -> Estimate:
        inverse = self.point.inverse_root
        return replace(self.point, theta=self.point.theta + inverse @ (self.gradient @ inverse))


def needs_anchor(full: FullFit, units: Units) -> bool:
    estimate, options = full.estimate, full.problem.options
    size, stepping = estimate.basis.size, options.search == "stepwise"
    if options.refit or not full.free_terms:
        return False
    if estimate.random is not None:
        few_levels = min(map(len, estimate.random.keys)) < _AMPLE_LEVELS * size
        return stepping and few_levels and units.kind == "model covariance"
    if isinstance(estimate.model, Linear):
        return False
    return not estimate.converged or (stepping and estimate.basis.count < _AMPLE_ROWS * size)


def find_anchor(full: FullFit, scale: Scale) -> Anchor:
    """Alternate between fitting and searching, from the empty model and from the full one."""
    whole = Anchor(None, full.estimate, full.estimate, np.zeros_like(full.estimate.theta))
    expansion = model_based(full, whole)
    starts: list[Terms] = [frozenset()]
    if full.estimate.converged:
        starts.append(stepwise.search(expansion, scale.cut))
    tried: dict[Terms, Anchor] = {}
    for terms in starts:
        anchor = whole
        for _ in range(_MOST_ROUNDS):
            if terms in tried:
                break
            fit = full.refit(expansion.columns(terms), anchor.one_step)
            if not fit.converged or (following := anchor_at(full, terms, fit)) is None:
                break
            tried[terms] = anchor = following
            terms = stepwise.search(model_based(full, anchor), scale.cut)
    anchors = list(tried.values()) or [whole]
    largest = max((each.fit for each in anchors), key=lambda fit: fit.basis.size)

    def cost(candidate: Anchor) -> float:
        columns = expansion.columns(candidate.terms or ())
        cuts = scale.cut(len(columns)) * expansion.tau_factors[expansion.owners[columns]]
        return full.model.misfit(candidate.fit, largest) + float(cuts @ cuts)

    return min(anchors, key=cost)


def anchor_at(full: FullFit, terms: Terms, fit: Estimate) -> Anchor | None:
    basis = full.estimate.basis
    if isinstance(full.model, Mixed):
        return Anchor(terms, fit, full.model.with_variances(fit), np.zeros(basis.size))
    theta = basis.embedding(fit.basis) @ fit.theta
    slope = slope_at(full.rows, full.model, basis, theta)
    root = slope.root(exact=False) if slope.finite else None
    if root is None:
        return None
    dispersion = 1.0 if full.binary else fit.dispersion
    return Anchor(
        terms, fit, Estimate(full.model, basis, theta, root, fit.loss, dispersion), slope.gradient
    )


def model_based(full: FullFit, anchor: Anchor) -> Expansion:
    """With stand-in replicates whose covariance is exactly the model's, so nothing is drawn."""
    size = anchor.point.basis.size
    deviations = np.tile(np.eye(size) * np.sqrt(size * anchor.point.dispersion), (1, 2, 1))
    return full.expansion(anchor.one_step, deviations, anchor.terms)
