"""The covariance behind a fit's standard errors."""

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.models.linear import Linear
from dask_evalue.models.protocol import Estimate
from dask_evalue.procedure.pipeline import ResampledFit, refined
from dask_evalue.procedure.replicates import score_sums


def with_errors(found: ResampledFit, estimate: Estimate) -> tuple[Estimate, Array, str]:
    """The estimate, refined if its rows were read; its whitened covariance; and that's name."""
    if estimate.random is not None:
        return estimate, estimate.dispersion * np.eye(estimate.basis.size), "model-based"
    whole, units = found.full.estimate, found.units.at(estimate)
    linear, source = type(estimate.model) is Linear, " from subsets" * (found.subsets is not None)
    # Least squares reads its data at most twice, so a large refit uses the full fit's scores.
    spared = linear and found.subsets is None and not found.full.rows.small
    if estimate is whole and found.sums is not None:
        meat = found.sums.meat
    elif found.sums is not None and spared:
        embedding = whole.basis.embedding(estimate.basis)
        meat, units = embedding.T @ found.sums.meat @ embedding, found.units
        source = " from the full model's residuals"
    else:
        sums = score_sums(units, found.subsets)
        estimate, meat = refined(estimate, sums) if linear else estimate, sums.meat
    whiten = estimate.inverse_root
    return estimate, whiten.T @ meat @ whiten * units.reported_inflation, units.cov_type + source
