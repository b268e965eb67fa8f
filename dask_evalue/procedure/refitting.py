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
from dask_evalue.resampling.refit import Descent, Reweighting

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
        descents = [Descent(estimate, weights, batch) for batch in batches]
        while active := [descent for descent in descents if not descent.finished]:
            jobs = [Job("refit", descent.sums, descent.solve) for descent in active]
            for descent, solved in zip(active, units.rows.totals("refit", jobs), strict=True):
                descent.advance(*solved)
        shifts = np.concatenate([descent.thetas for descent in descents])[None] - estimate.theta
        converged = np.concatenate([descent.converged for descent in descents])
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

    def solve(variance: float, replicates: range) -> Descent:
        descent = Descent(estimate, Reweighting(variance, seed, f"subset {index}"), replicates)
        while not descent.finished:
            descent.advance(*descent.solve(descent.sums(subset)))
        return descent

    variance = variance_per_unit * len(distinct(subset.units))
    descents = [solve(variance, batch) for batch in cut(range(count), n_batches)]
    shifts = np.concatenate([descent.thetas for descent in descents]) - solve(0, range(1)).thetas
    return shifts, np.concatenate([descent.converged for descent in descents])
