"""The stepwise search in the rule's large-sample form, a cut on a robust t statistic.

It costs no depths, and leaves the e-values themselves with little or nothing to change.
"""

from collections.abc import Callable

import numpy as np

from dask_evalue.selection.expansion import Expansion, Terms
from dask_evalue.selection.sweep import Sweep

# The cut on |t|, given the number of columns of the model that holds the term.
Cut = Callable[[int], float]

ROUNDING = 1e-9


def search(expansion: Expansion, cut: Cut) -> Terms:
    """Descend from the empty and from the full model, and take the better end.

    An expansion about a submodel holds only near that model, so the search starts there.
    """
    if not expansion.n_terms:
        return frozenset()
    if expansion.home is not None:
        return _descend(Sweep(expansion, expansion.home), cut).terms
    forward = _descend(Sweep(expansion), cut)
    backward = _descend(Sweep(expansion, expansion.everything), cut, known_end=forward.terms)
    if backward.terms == forward.terms:
        return forward.terms
    noise = np.trace(expansion.covariance) / len(expansion.covariance)

    def cost(end: Sweep) -> float:
        factors = expansion.tau_factors[expansion.owners[end.inside]]
        penalty = sum((factor * cut(size + 1)) ** 2 for size, factor in enumerate(factors))
        return penalty - end.explained / noise

    return min(forward, backward, key=cost).terms


def _descend(sweep: Sweep, cut: Cut, known_end: Terms | None = None) -> Sweep:
    visited: set[Terms] = set()
    while sweep.terms not in visited and sweep.terms != known_end:
        visited.add(sweep.terms)
        for term in drop_or_add(sweep, cut) or best_swap(sweep):
            sweep.toggle(term)
    return sweep


def movable(sweep: Sweep) -> tuple[list[int], list[int]]:
    """The terms that may leave and those that may enter: an interaction keeps its parents."""
    expansion, terms = sweep.expansion, sweep.terms
    if expansion.simple:
        return sorted(terms), sorted(expansion.everything - terms)
    entering = [t for t in sorted(expansion.everything - terms) if expansion.parents[t] <= terms]
    return sorted(terms - expansion.held(terms)), entering


def drop_or_add(sweep: Sweep, cut: Cut) -> tuple[int, ...]:
    strengths, size = sweep.strengths(), int(np.count_nonzero(sweep.inside))
    leaving, entering = movable(sweep)
    if leaving:
        weakest = leaving[strengths[leaving].argmin()]
        if strengths[weakest] <= cut(size) ** 2:
            return (weakest,)
    if entering:
        best = entering[strengths[entering].argmax()]
        if strengths[best] > cut(size + int(sweep.widths[best])) ** 2:
            return (best,)
    return ()


def best_swap(sweep: Sweep) -> tuple[int, ...]:
    """The exchange of two terms that improves the fit most, without growing the model."""
    rounding = abs(sweep.explained) * ROUNDING  # an emptied model can explain a hair below zero
    if sweep.expansion.simple:
        (leaving, entering), gains = movable(sweep), sweep.exchange_gains()
        if gains.max(initial=0) <= rounding:
            return ()
        row, column = divmod(int(gains.argmax()), len(entering))
        return leaving[row], entering[column]
    best: tuple[int, ...] = ()
    most = sweep.explained + rounding
    for term in movable(sweep)[0]:
        without = sweep.copy()
        without.toggle(term)
        rivals = [t for t in movable(without)[1] if sweep.widths[t] <= sweep.widths[term]]
        gains = without.gains()[rivals]
        if without.explained + gains.max() > most and rivals[gains.argmax()] != term:
            best, most = (term, rivals[gains.argmax()]), without.explained + gains.max()
    return best
