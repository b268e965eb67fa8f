"""Choose τ: by extended BIC, by cross-validation, or on held-out data."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block
from dask_evalue.graph.passes import Passes
from dask_evalue.graph.pipeline import Study, study
from dask_evalue.models.protocol import Estimate, weighted_derivatives
from dask_evalue.resampling.streams import uniform, unit_keys
from dask_evalue.selection.expansion import Terms
from dask_evalue.selection.search import Verdict
from dask_evalue.selection.tuning import complexity

N_FOLDS = 5


@dataclass(frozen=True)
class Choice:
    verdict: Verdict
    estimate: Estimate  # the selected model, refitted
    tune: str | None
    path: list[tuple[Verdict, float]]  # every τ tried, with its score


def choose(found: Study, all_rows: Passes, validation: Passes | None) -> Choice:
    """`all_rows` has every column, as they were before any screening."""
    options, scales = found.full.problem.options, found.scales()
    tune = options.tune or ("ebic" if len(scales) > 1 or isinstance(options.tau, tuple) else None)
    verdicts = found.verdicts(scales, distinct=len(scales) > 1 and scales[0].is_cut)
    if tune is None:
        return Choice(verdicts[0], found.refit(verdicts[0]), None, [])
    fits = _refits(found, verdicts)
    if tune == "cv":
        scores = _cross_validate(found, all_rows, verdicts)
    elif validation is not None:
        total, weight = _held_out(found, validation, fits)
        scores = total / weight
    else:
        scores = _extended_bic(found, verdicts, fits)
    # Among equals, the first. Rounding must not be what parts them.
    best = int(np.flatnonzero(scores <= scores.min() + 1e-10 * abs(scores.min()))[0])
    return Choice(verdicts[best], fits[best], tune, list(zip(verdicts, scores, strict=True)))


def _refits(found: Study, verdicts: list[Verdict]) -> list[Estimate]:
    distinct: dict[Terms, Verdict] = {verdict.terms: verdict for verdict in verdicts}
    fits = {terms: found.refit(verdict) for terms, verdict in distinct.items()}
    return [fits[verdict.terms] for verdict in verdicts]


def _extended_bic(found: Study, verdicts: list[Verdict], fits: list[Estimate]) -> Array:
    full, scores = found.full, {}
    layout = full.problem.layout
    candidates = len(layout.columns) - len(full.problem.columns_of(full.problem.forced))
    for verdict, fit in zip(verdicts, fits, strict=True):
        if verdict.terms not in scores:
            size = len(found.expansion.columns(verdict.terms))
            penalty = complexity(size, fit.basis.count, candidates, bool(found.screened))
            scores[verdict.terms] = full.model.misfit(fit, full.estimate) + penalty
    return np.array([scores[verdict.terms] for verdict in verdicts])


def _held_out(found: Study, rows: Passes, fits: list[Estimate]) -> tuple[Array, float]:
    """Each fit's total deviance on `rows`, from fixed effects alone, and the rows' weight."""
    # One scale for all: a robust loss is otherwise smallest for whichever fit has the least.
    model = found.full.estimate.model
    plain = [replace(fit, model=model, random=None) for fit in fits]
    totals = rows.columns(found.full.columns).total("validate", partial(_deviances, plain))
    return totals or (np.zeros(len(fits)), 0.0)


def _deviances(fits: list[Estimate], block: Block) -> tuple[Array, float]:
    with np.errstate(all="ignore"):
        losses = [weighted_derivatives(f.model, f.view(block), f.theta).loss.sum() for f in fits]
    weight = block.weighted(np.ones(len(block))).sum()
    return 2 * np.nan_to_num(losses, nan=np.inf, posinf=np.inf), weight


def _cross_validate(found: Study, rows: Passes, verdicts: list[Verdict]) -> Array:
    """Each fold repeats the whole selection, screening included, on the other folds."""
    problem, random = found.full.problem, found.full.estimate.random
    quiet = replace(problem, note=lambda message: None)  # all the rows have had their warnings
    factor = None if random is None or problem.options.groups is not None else random.outermost
    total, weight = np.zeros(len(verdicts)), 0.0
    for fold in range(N_FOLDS):
        view = partial(_fold, problem.options.random_state, factor, fold)
        training = study(quiet, rows.through(partial(view, False)))
        fits = _refits(training, training.verdicts([verdict.scale for verdict in verdicts]))
        deviances, size = _held_out(training, rows.through(partial(view, True)), fits)
        total, weight = total + deviances, weight + size
    return total / weight


def _fold(seed: int, factor: int | None, fold: int, inside: bool, block: Block) -> Block:
    units = block.units if factor is None else block.random[factor].keys
    folds = (uniform(unit_keys(units, seed, "folds")) * N_FOLDS).astype(int)
    return block.take((folds == fold) == inside)
