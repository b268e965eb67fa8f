"""Replicates as tasks, over row blocks and batches of replicates, or over subsets."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dask_evalue.arrays import Array, cut, merge_all
from dask_evalue.block import Block, by_tile
from dask_evalue.errors import TooFewRowsError
from dask_evalue.models.scores import Scorer, ScoreSums
from dask_evalue.options import Options
from dask_evalue.procedure.passes import Job, Subsets, Sums, both
from dask_evalue.procedure.units import Units
from dask_evalue.resampling.gamma import Gamma
from dask_evalue.resampling.normal import draw_normal
from dask_evalue.resampling.protocol import Draws, Scheme

_GROUPS_PER_TASK = 2**16


@dataclass(frozen=True)
class Replicates:
    """In whitened coordinates, where the Hessian is the identity."""

    deviations: Array  # by (subset, replicate, coordinate)
    sums: ScoreSums | None  # over all units, or scaled up to them from the subsets
    scheme: str
    beside: Any = None  # the total of the sums that were to be taken along, if rows were read


def seconds_to_weigh(n_units: int, size: int, n_replicates: int) -> float:
    return n_units * n_replicates * (2.5 + size / 15) * 1e-9


def choose_scheme(units: Units, options: Options) -> str:
    if units.kind == "model covariance":
        return "normal"
    if options.scheme != "auto":
        return options.scheme
    return "gamma" if options.paper or options.refit else "normal"


def covariance(units: Units, sums: ScoreSums | None) -> Array:
    """That of the replicates, free of their Monte Carlo error."""
    estimate = units.scorer.estimate
    if sums is None:
        return estimate.dispersion * np.eye(estimate.basis.size)
    return estimate.inverse_root.T @ sums.spread @ estimate.inverse_root * units.inflation


def draw(units: Units, options: Options, subsets: Subsets | None, beside: Sums = len) -> Replicates:
    """Linearised replicates: δ = H⁻¹ Σ wψ."""
    estimate, name = units.scorer.estimate, choose_scheme(units, options)
    count, seed = 2 * options.n_resamples, options.random_state
    whiten = estimate.inverse_root * np.sqrt(units.inflation)
    by_group = units.kind == "groups"
    if name == "normal":
        sums, along = None, None
        if subsets is not None:
            sums = score_sums(units, subsets)
        elif units.kind != "model covariance":
            own = units.scorer.group_sums if by_group else units.scorer.sums
            total, along = units.rows.total("replicates", partial(both, own, beside), by_group)
            sums = units.scorer.of_groups(total) if by_group else total
        return Replicates(
            draw_normal(covariance(units, sums), count, seed)[None], sums, name, along
        )
    if subsets is not None:
        job = partial(_little_bootstrap, units.scorer, Draws(range(count), seed, units.count))
        perturbations, parts = zip(*subsets.map("replicates", job), strict=True)
        return Replicates(np.array(perturbations) @ whiten, _scaled_up(parts, units.count), name)

    scheme: Scheme = Gamma() if name == "gamma" else options.bootstrap
    n_parts = -(-units.count // _GROUPS_PER_TASK) if by_group else units.rows.n_blocks
    seconds = seconds_to_weigh(units.count, len(whiten), count)
    n_batches = units.rows.runner.split(seconds, n_parts) if scheme.divisible else 1
    batches = [Draws(batch, seed, units.count) for batch in cut(range(count), n_batches)]
    if by_group:
        (sums, along), totals = _weigh_groups(units, scheme, batches, beside)
    else:
        n_slices = units.rows.runner.slices(seconds, n_parts) if len(batches) == 1 else 1
        (sums, along), totals = _weigh_rows(units, scheme, batches, n_slices, beside)
    return Replicates((np.concatenate(totals) @ whiten)[None], sums, name, along)


def score_sums(units: Units, subsets: Subsets | None) -> ScoreSums:
    """The sandwich's sums alone."""
    if subsets is not None:
        parts = subsets.map("scores", partial(_subset_sums, units.scorer))
        return _scaled_up(parts, units.count)
    if units.kind == "groups":
        return units.scorer.of_groups(units.rows.total("scores", units.scorer.group_sums, True))
    return units.rows.total("scores", units.scorer.sums)


def _weigh_rows(
    units: Units, scheme: Scheme, batches: list[Draws], n_slices: int, beside: Sums
) -> tuple[tuple[ScoreSums, Any], list[Array]]:
    """Each job reads the rows, so the sandwich's sums ride with the first batch."""
    first, *others = [
        partial(by_tile, partial(_perturb_rows, units.scorer, scheme, draws)) for draws in batches
    ]
    once = partial(both, units.scorer.sums, beside)
    jobs = [Job("replicates", partial(both, once, first), n_slices=n_slices)]
    jobs += [Job("replicates", batch, n_slices=n_slices) for batch in others]
    (sums, total), *totals = units.rows.totals("replicates", jobs)
    return sums, [total, *totals]


def _perturb_rows(scorer: Scorer, scheme: Scheme, draws: Draws, block: Block) -> Array:
    return scheme.perturb(draws, *scorer.units(block))


def _weigh_groups(
    units: Units, scheme: Scheme, batches: list[Draws], beside: Sums
) -> tuple[tuple[ScoreSums, Any], list[Array]]:
    """Scores are added up by label first, so that a group costs one weight, not one a row."""
    groups, along = units.rows.total("scores", partial(both, units.scorer.group_sums, beside), True)
    starts = range(0, len(groups.keys), _GROUPS_PER_TASK)
    parts = [slice(start, start + _GROUPS_PER_TASK) for start in starts]
    scores = units.scorer.resampled(groups)
    jobs = [(draws, groups.keys[part], scores[part]) for draws in batches for part in parts]
    results = units.rows.runner.map("replicates", scheme.perturb, jobs)
    totals = [merge_all(*run) for run in cut(results, len(batches))]
    return (units.scorer.of_groups(groups), along), totals


def _subset_sums(scorer: Scorer, index: int, subset: Block | None) -> ScoreSums:
    sums = scorer.sums(subset) if subset else None
    size = scorer.estimate.basis.size
    if sums is None or sums.n_units <= size:
        raise TooFewRowsError(
            f"Each subset needs more units than the {size:,} coefficients, but one has "
            f"{sums.n_units if sums else 0:,}. Raise BLB(size=...), or use bootstrap='normal'."
        )
    return sums


def _little_bootstrap(
    scorer: Scorer, draws: Draws, index: int, subset: Block | None
) -> tuple[Array, ScoreSums]:
    """Weights of mean zero take only the spread from the subset, never its own estimate."""
    sums = _subset_sums(scorer, index, subset)
    assert subset is not None
    perturbation = Gamma(f"subset {index}").perturb(draws, *scorer.units(subset))
    return perturbation * np.sqrt(draws.n_units / sums.n_units), sums


def _scaled_up(parts: list[ScoreSums] | tuple[ScoreSums, ...], n_units: int) -> ScoreSums:
    """The gradient is left at zero: a sample's would only add noise to the estimate."""
    sums: ScoreSums = merge_all(*parts)
    up = n_units / sums.n_units
    noise = None if sums.noise is None else sums.noise * up**2
    return ScoreSums(
        n_units, 0 * sums.gradient, sums.pearson * up, sums.meat * up, sums.spread * up, noise
    )
