"""Refits that settle the close calls of a small binary model.

When a model predicts well, few rows are still in doubt and its loss is far from quadratic. Wald
tests then understate every term (the Hauck-Donner effect), and each that leaves weakens the rest.
So the anchor moves to a model that no close call improves on, and each such term's τ is scaled
until its cut on t is a cut on the likelihood ratio.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.models.protocol import Estimate
from dask_evalue.procedure.expansion_point import Anchor, anchor_at, model_based
from dask_evalue.procedure.problem import FullFit
from dask_evalue.selection import stepwise
from dask_evalue.selection.expansion import Terms
from dask_evalue.selection.sweep import Sweep

_AMPLE_TOSSES = 100  # for each unit of the squared cut; the tests then agree closely
_SAFE_INSIDE, _SAFE_OUTSIDE = 1.5, 0.8  # |t| as a multiple of the cut
_MOST_ENTRANTS = 3


def needs_vetting(full: FullFit, anchor: Anchor, cut: float) -> bool:
    """Tuning has refits of its own, and a τ that was given stays as it is."""
    options = full.problem.options
    automatic = options.tau == "auto" and not options.tune and options.search == "stepwise"
    few = _tosses(anchor.fit) < _AMPLE_TOSSES * cut**2
    return full.binary and automatic and few and anchor.terms is not None


def vet(full: FullFit, anchor: Anchor, cut: float) -> Anchor:
    """Take one step at a time, for as long as a refit bears it out."""
    columns, start = model_based(full, anchor).columns, anchor.one_step
    refit = cache(lambda terms: full.refit(columns(terms), start))
    visited: set[Terms] = set()
    while True:
        assert anchor.terms is not None
        visited.add(anchor.terms)
        sweep = Sweep(model_based(full, anchor), anchor.terms)
        rivals = {terms: refit(terms) for terms in _close_calls(sweep, cut)}
        rivals = {terms: fit for terms, fit in rivals.items() if fit.converged}
        better = _better(anchor.fit, rivals, cut)
        moves = (anchor_at(full, terms, rivals[terms]) for terms in better if terms not in visited)
        if (following := next(filter(None, moves), None)) is None:
            return replace(anchor, leniency=_leniency(sweep, anchor.fit, rivals))
        anchor = following


def _close_calls(sweep: Sweep, cut: float) -> list[Terms]:
    """The models one step away that the expansion cannot rule out."""
    t = np.sqrt(sweep.strengths()) / cut
    inside, outside = stepwise.movable(sweep)
    entrants = sorted(outside, key=lambda term: -t[term])[:_MOST_ENTRANTS]
    steps: list[tuple[int, ...]] = [(term,) for term in inside if t[term] < _SAFE_INSIDE]
    steps += [(term,) for term in entrants if t[term] > _SAFE_OUTSIDE]
    return [sweep.terms ^ set(step) for step in (*steps, stepwise.best_swap(sweep)) if step]


def _better(fit: Estimate, rivals: dict[Terms, Estimate], cut: float) -> list[Terms]:
    """The rivals that beat `fit` when a column costs the squared cut, from the best down."""
    gains = {
        terms: _likelihood_ratio(fit, rival) - cut**2 * (rival.basis.size - fit.basis.size)
        for terms, rival in rivals.items()
    }
    return sorted((terms for terms in gains if gains[terms] > 0), key=lambda terms: -gains[terms])


def _leniency(sweep: Sweep, fit: Estimate, rivals: dict[Terms, Estimate]) -> Array:
    wald, factors = sweep.gains(), np.ones(sweep.expansion.n_terms)
    for terms, rival in rivals.items():
        term, *swapped = terms ^ sweep.terms
        ratio = abs(_likelihood_ratio(fit, rival))
        if not swapped and min(ratio, wald[term]) > 1e-6:
            factors[term] = np.sqrt(wald[term] / ratio)
    return factors


def _likelihood_ratio(fit: Estimate, rival: Estimate) -> float:
    """The deviance that `rival` saves, less its inflation when coefficients are many."""
    size, tosses = max(fit.basis.size, rival.basis.size), min(_tosses(fit), _tosses(rival))
    return 2 * (fit.loss - rival.loss) * tosses / (tosses + size)


def _tosses(fit: Estimate) -> float:
    """The effective sample: as many tosses of a fair coin would leave the same loss."""
    return fit.loss / np.log(2)
