"""Choose τ: by extended BIC, by cross-validation, or on held-out data."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block
from dask_evalue.models.protocol import Estimate
from dask_evalue.models.robust import Robust
from dask_evalue.procedure.folds import Folds
from dask_evalue.procedure.passes import Passes
from dask_evalue.procedure.pipeline import ResampledFit, fit_and_resample
from dask_evalue.selection import thresholds, tuning
from dask_evalue.selection.expansion import Terms
from dask_evalue.selection.search import Selection


@dataclass(frozen=True)
class Choice:
    selection: Selection
    estimate: Estimate  # the selected model, refitted
    tune: str | None
    path: list[tuple[Selection, float]]  # every τ tried, with its score
    refitted: ResampledFit | None = None  # whose full model is `estimate`, if the rows were split


def choose(found: ResampledFit, all_rows: Passes, validation: Passes | None) -> Choice:
    """`all_rows` has every column, as they were before any screening."""
    options, scales = found.full.problem.options, found.scales()
    tune = options.tune or ("ebic" if len(scales) > 1 or isinstance(options.tau, tuple) else None)
    extended_bic = cache(partial(_extended_bic, found))
    if len(scales) > 1 and scales[0].is_cut and options.search == "stepwise":
        walk = tuning.plateaus(found.propose, scales)
        few = tuning.contenders(walk, extended_bic, _price(found)) if tune == "ebic" else walk
        starts = [*few][::-1]
        selections = found.select([scale for scale, _ in starts], [terms for _, terms in starts])
    else:
        selections = found.select(scales)
    if tune is None:
        return Choice(selections[0], found.refit(selections[0].terms), None, [])
    fits = [found.refit(selection.terms) for selection in selections]
    if tune == "cv":
        scores = _cross_validate(found, all_rows, selections)
    elif validation is not None:
        total, weight = _held_out(found, validation, fits)
        scores = total / weight
    else:
        scores = np.array([extended_bic(selection.terms) for selection in selections])
    # Among equals, the first. Rounding must not be what parts them.
    best = int(np.flatnonzero(scores <= scores.min() + 1e-10 * abs(scores.min()))[0])
    return Choice(selections[best], fits[best], tune, list(zip(selections, scores, strict=True)))


def _extended_bic(found: ResampledFit, terms: Terms) -> float:
    """Dependent rows make the likelihood a composite one, in which a column counts by its design
    effect (Gao and Song 2010).
    """
    model, expansion = found.full.model, found.expansion
    sizes = expansion.tau_factors[expansion.owners[expansion.columns(terms)]] ** 2
    if found.units.kind == "groups" or found.widening:
        sizes *= expansion.design_effects(terms) / model.dispersion(found.point)
    return model.misfit(found.refit(terms), found.point) + sizes.sum() * _price(found)


def _price(found: ResampledFit) -> float:
    problem, n_rows = found.full.problem, found.full.estimate.basis.count
    candidates = len(problem.layout.columns) - len(problem.columns_of(problem.forced))
    return float(thresholds.squared_cut(n_rows, candidates, bool(found.screened)))


def _held_out(found: ResampledFit, rows: Passes, fits: list[Estimate]) -> tuple[Array, float]:
    """Each fit's total deviance on `rows`, from fixed effects alone, and the rows' weight."""
    # One scale for all: a robust loss is otherwise smallest for whichever fit has the least.
    model = found.full.estimate.model
    shared = isinstance(model, Robust)
    plain = [replace(fit, model=model if shared else fit.model, random=None) for fit in fits]
    totals = rows.columns(found.full.columns).total("validate", partial(_deviances, plain))
    return totals or (np.zeros(len(fits)), 0.0)


def _deviances(fits: list[Estimate], block: Block) -> tuple[Array, float]:
    with np.errstate(all="ignore"):
        losses = [fit.losses(block).sum() for fit in fits]
    weight = block.weighted(np.ones(len(block))).sum()
    return 2 * np.nan_to_num(losses, nan=np.inf, posinf=np.inf), weight


def _cross_validate(found: ResampledFit, rows: Passes, selections: list[Selection]) -> Array:
    """Each fold repeats the whole selection, screening included, on the other folds."""
    problem, random = found.full.problem, found.full.estimate.random
    # All the rows have had their warnings, and have chosen the random terms.
    options = replace(problem.options, select_random=False)
    quiet = replace(problem, options=options, note=lambda message: None)
    rows = rows.through(found.full.random_view)
    factor = None if random is None or problem.options.groups is not None else random.outermost
    settings = thresholds.N_FOLDS, problem.options.random_state, factor
    folds = Folds.along_axes(rows, *settings) if found.widening else Folds(*settings)
    total, weight = np.zeros(len(selections)), 0.0
    for fold in range(folds.count):
        others, held_out = folds.split(rows, fold)
        training = fit_and_resample(quiet, others)
        own = training.select([selection.scale for selection in selections])
        fits = [training.refit(selection.terms) for selection in own]
        deviances, size = _held_out(training, held_out, fits)
        total, weight = total + deviances, weight + size
    return total / weight
