"""The degrees of freedom of each coefficient's variance, and the cuts that follow from them."""

from typing import NamedTuple

import numpy as np

from dask_evalue.arrays import Array, variances
from dask_evalue.models.mixed.model import Mixed
from dask_evalue.models.protocol import Estimate
from dask_evalue.models.scores import ScoreSums
from dask_evalue.procedure.dependence import Dependence
from dask_evalue.procedure.problem import FullFit
from dask_evalue.procedure.units import Units


class Freedom(NamedTuple):
    single: Array  # by coefficient
    joint: dict[int, float]  # by wide term, if its covariance is a sandwich of so many terms

    @classmethod
    def of(
        cls, full: FullFit, units: Units, sums: ScoreSums | None, widening: Dependence | None
    ) -> "Freedom":
        """Of the cloud's variances. A test's are never smaller, so these serve it too."""
        size = full.estimate.basis.size
        single = np.full(size, float(units.freedom))
        joint = dict.fromkeys(full.wide_terms if units.kind == "groups" else [], units.freedom)
        if sums is not None and sums.noise is not None:
            widths = np.array([axes.shape[1] for axes in full.tests])
            noise = sums.noise / (widths * (widths + 1))
            if units.kind == "rows":
                noise = noise + pooled_noise(size, units.count)
            effective = np.clip(1 / noise, 1, units.freedom)
            single, joint = (
                effective[:size],
                dict(zip(full.wide_terms, effective[size:], strict=True)),
            )
        if widening:
            single = np.minimum(single, widening.freedom)
            own, noisy = map(full.least_by_term, (widening.freedom, widening.sandwich_freedom))
            for term in full.wide_terms:
                width = np.sum(full.coefficient_owners == term)
                joint[term] = min(joint.get(term, np.inf), noisy[term], own[term] + width - 1)
        return cls(single, joint)

    def by_term(self, full: FullFit) -> tuple[Array, Array]:
        """By term of the design: the degrees of freedom of F's denominator, and Hotelling's factor,
        by which a noisy sandwich inflates F.
        """
        freedom = full.least_by_term(self.single)
        inflation = np.ones(len(freedom))
        for term, joint in self.joint.items():
            others = np.sum(full.coefficient_owners == term) - 1
            freedom[term] = max(joint - others, 1)
            inflation[term] += others / freedom[term]
        return freedom, inflation


def pooled_noise(size: int, count: int | Array) -> float | Array:
    """The part of 1 / ν that rows owe to the share of their variance that they take from σ²."""
    return (1 - (1 - size / count) ** 2) / (count - size)


def mixed_freedom(model: Mixed, estimate: Estimate) -> Array:
    """Satterthwaite's, over the strata: each factor's levels, and the rows within them."""
    assert estimate.random is not None
    basis, within, cost = estimate.basis, np.ones(estimate.basis.size), 0.0
    for modes, factor in zip(model.modes(estimate), estimate.random.relative_factors, strict=True):
        effects = (np.linalg.pinv(factor) @ modes[:, :, :-1]).reshape(-1, basis.size)
        effects = effects @ estimate.inverse_root
        between = effects.T @ effects
        # A contrast that lies wholly between levels still owes some of its variance to the rows.
        between /= max(np.linalg.eigvalsh(between)[-1], 1e-12)
        share = variances(between, estimate.contrasts)
        cost += share**2 / max(len(modes) - np.trace(between) / len(factor), 1)
        within -= share
    return 1 / (cost + np.maximum(within, 0) ** 2 / (basis.count - basis.size))
