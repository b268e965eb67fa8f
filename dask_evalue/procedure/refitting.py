"""`refit=True`: batches of replicates that each minimise a weighted loss."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dask_evalue.arrays import Array, cut
from dask_evalue.block import Block, distinct
from dask_evalue.errors import DataError, TooFewRowsError
from dask_evalue.models.protocol import Estimate
from dask_evalue.options import Options
from dask_evalue.procedure.passes import Job, Subsets
from dask_evalue.procedure.replicates import Replicates, choose_scheme, score_sums, seconds_to_weigh
from dask_evalue.procedure.units import Units
from dask_evalue.resampling.refit import Batch, Reweighting, refit_replicates

_UNITS_PER_COEFFICIENT = 3
_HESSIAN_VALUES = 2**22  # in one batch


def refit(
    units: Units, options: Options, subsets: Subsets | None, tau: float, note: Callable[[str], None]
) -> Replicates:
    estimate, count = units.scorer.estimate, 2 * options.n_resamples
    size = estimate.basis.size
    if units.count / tau**2 < _UNITS_PER_COEFFICIENT * size:
        raise TooFewRowsError(
            f"refit=True needs an effective sample n/τ² of at least {_UNITS_PER_COEFFICIENT} "
            f"times the {size:,} coefficients, but it is {units.count / tau**2:.3g} at "
            f"τ = {tau:.3g}. Lower tau, or leave refit out."
        )
    if not estimate.converged:
        raise DataError("refit=True needs a full fit that converged. Leave refit out.")
    sums = score_sums(units, subsets)
    least = -(-count * size**2 // _HESSIAN_VALUES)
    if subsets is not None:
        job = partial(
            _refit_subset, estimate, tau**2 / units.count, options.random_state, count, least
        )
        shifts, converged = map(np.array, zip(*subsets.map("refit", job), strict=True))
    else:
        seconds = seconds_to_weigh(units.count, size**2, count)
        batches = cut(
            range(count), max(least, units.rows.runner.split(seconds, units.rows.n_blocks))
        )
        weights = Reweighting(tau**2, options.random_state)

        def solve(active: list[Batch]) -> list[tuple[Array, Array]]:
            return units.rows.totals("refit", [Job("refit", b.sums, b.solve) for b in active])

        thetas, converged = refit_replicates(estimate, weights, batches, solve)
        shifts = thetas[None] - estimate.theta
    if not converged.all():
        note(
            f"{np.sum(~converged):,} of {converged.size:,} refitted replicates did not converge, "
            "so the cloud may be too wide. Lower tau, or leave refit out."
        )
    return Replicates(shifts @ estimate.root.T / tau, sums, choose_scheme(units, options))


def _refit_subset(
    estimate: Estimate,
    variance_per_unit: float,
    seed: int,
    count: int,
    n_batches: int,
    index: int,
    subset: Block,
) -> tuple[Array, Array]:
    """Shifts from the subset's own fit, which is too far from the full one to be the centre."""

    def fits(variance: float, batches: list[range]) -> tuple[Array, Array]:
        weights = Reweighting(variance, seed, f"subset {index}")
        return refit_replicates(
            estimate, weights, batches, lambda active: [b.solve(b.sums(subset)) for b in active]
        )

    variance = variance_per_unit * len(distinct(subset.units))
    thetas, converged = fits(variance, cut(range(count), n_batches))
    return thetas - fits(0, [range(1)])[0], converged
