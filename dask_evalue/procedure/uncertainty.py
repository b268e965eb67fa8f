"""The covariances behind a fit's standard errors, and behind the full model's tests."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_evalue.arrays import Array, positive_part, positive_qr
from dask_evalue.models.linear import Linear
from dask_evalue.models.mixed.model import Mixed
from dask_evalue.models.protocol import Estimate
from dask_evalue.models.scores import Scorer
from dask_evalue.procedure import replicates
from dask_evalue.procedure.freedom import Freedom, mixed_freedom
from dask_evalue.procedure.pipeline import ResampledFit, rare_levels, refined
from dask_evalue.selection import thresholds
from dask_evalue.selection.inference import Inference


class Errors(NamedTuple):
    estimate: Estimate  # refined, if its rows were read
    whitened: Array
    name: str

    @property
    def covariance(self) -> Array:
        """Of the coefficients, in the data's units."""
        influence = self.estimate.basis.coefficients(self.estimate.inverse_root)
        return influence @ self.whitened @ influence.T


def with_errors(found: ResampledFit, estimate: Estimate) -> Errors:
    errors = _of_units(found, estimate)
    if not found.widening:
        return errors
    axes = positive_qr(found.point.root @ found.point.basis.embedding(estimate.basis))[0]
    along = ["time"] * bool(found.widening.n_times) + ["space"] * bool(found.widening.n_stations)
    whitened = errors.whitened + axes.T @ found.widening.excess @ axes
    return Errors(
        errors.estimate, whitened, f"{errors.name} with dependence in {' and '.join(along)}"
    )


def _of_units(found: ResampledFit, estimate: Estimate) -> Errors:
    if estimate.random is not None:
        return Errors(estimate, estimate.dispersion * np.eye(estimate.basis.size), "model-based")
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
        sums = replicates.score_sums(units, found.subsets)
        estimate, meat = refined(estimate, sums) if linear else estimate, sums.meat
    whitened = estimate.inverse_root.T @ meat @ estimate.inverse_root * units.reported_inflation
    return Errors(estimate, whitened, units.cov_type + source)


def infer(found: ResampledFit, errors: Errors) -> Inference:
    """Tests take the larger, in each direction, of the reported covariance and the cloud's, whose
    units are corrected for their leverage. `errors` are the full model's.
    """
    full, units, sums, widening = found.full, found.units, found.sums, found.widening
    estimate, covariance, cloud = errors.estimate, errors.whitened, found.covariance
    basis = estimate.basis
    if not estimate.converged and estimate.random is None:  # one step from the selected fit
        estimate, covariance, sums = found.point, cloud, None
    elif estimate.random is None:
        few = basis.count < thresholds.AMPLE_ROWS * basis.size
        if few and not estimate.single:  # with no leverages, the model's own covariance is a floor
            covariance = covariance + positive_part(
                full.model.dispersion(estimate) * np.eye(basis.size) - covariance
            )
        elif (
            few and units.kind == "rows" and units.corrected and type(estimate.model) is not Linear
        ):
            units, sums = replace(units, scorer=Scorer(estimate, True, full.tests)), None
        if sums is None:
            sums = replicates.score_sums(units, found.subsets)
            # A GLM's weights are fitted too, so its leverages are corrected for twice (HC3).
            twice = units.kind == "rows" and units.scorer.leverage
            cloud = replicates.covariance(units, sums) * (units.small_sample_factor if twice else 1)
            cloud = cloud + rare_levels(full, units, cloud) + (widening.excess if widening else 0)
    if estimate.random is None or units.kind == "groups":
        covariance = covariance + positive_part(cloud - covariance)

    freedom = Freedom.of(full, units, sums, widening)
    if isinstance(full.model, Mixed):
        strata = mixed_freedom(full.model, estimate)
        freedom = freedom._replace(single=np.minimum(freedom.single, strata))
    return Inference(
        *(estimate.root @ basis.to_working, estimate.root @ estimate.theta, covariance),
        *(full.coefficient_owners, freedom.single, *freedom.by_term(full)),
        full.problem.options.random_state,
    )
