"""Apply the rule, keep a term if the e-value falls without it, until nothing changes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.selection.evalues import Comparison
from dask_evalue.selection.expansion import Expansion, Terms
from dask_evalue.selection.scale import Scale

# Gives each comparison's rows, as `evalues.pool` makes them.
Evaluate = Callable[[Expansion, Sequence[Comparison]], Sequence[Array]]
# Gives the expansion in which to judge a model, from the one that judged the model before it.
Expand = Callable[[Expansion, Terms, Scale], Expansion]


@dataclass(frozen=True)
class Selection:
    """The arrays have one entry for each free term."""

    terms: Terms
    scale: Scale
    expansion: Expansion
    evalue: Array
    reference: Array
    error: Array
    tau: Array
    cut: Array

    @property
    def passing(self) -> Terms:
        return frozenset(np.flatnonzero(self.evalue < self.reference).tolist())


def drop_one(expansion: Expansion, scales: Sequence[Scale], evaluate: Evaluate) -> list[Selection]:
    judged = _judge([(expansion, expansion.everything, scale) for scale in scales], evaluate)
    return [replace(s, terms=s.passing | expansion.held(s.passing)) for s in judged]


def settle(
    expansion: Expansion, starts: Sequence[tuple[Scale, Terms]], evaluate: Evaluate, expand: Expand
) -> list[Selection]:
    """The stepwise search at each scale. All go in step, so that their depths share tasks.

    Should a search cycle, it ends at its last model in which every term passes.
    """
    active = {i: (expansion, terms, scale) for i, (scale, terms) in enumerate(starts)}
    visited: list[set[Terms]] = [set() for _ in starts]
    ends: dict[int, Selection] = {}
    while active:
        expanded = [(expand(*step), *step[1:]) for step in active.values()]
        for index, selection in zip(list(active), _judge(expanded, evaluate), strict=True):
            visited[index].add(selection.terms)
            following = _next_model(selection)
            if following >= selection.terms:
                ends[index] = selection
            if following in visited[index] and index in ends:
                del active[index]
            else:
                active[index] = (selection.expansion, following, selection.scale)
    return [ends[index] for index in range(len(starts))]


def _next_model(selection: Selection) -> Terms:
    model, margin = selection.terms, selection.reference - selection.evalue
    if failing := sorted(model - selection.passing - selection.expansion.held(model)):
        return model - {failing[margin[failing].argmin()]}
    if passing := sorted(selection.passing - model):
        best = passing[(margin[passing] / selection.reference[passing]).argmax()]
        return selection.expansion.holder(model, best)
    return model


def _judge(steps: Sequence[tuple[Expansion, Terms, Scale]], evaluate: Evaluate) -> list[Selection]:
    comparisons, cuts = zip(*(_everything(*step) for step in steps), strict=True)
    if all(step[0] is steps[0][0] for step in steps):
        rows = evaluate(steps[0][0], comparisons)
    else:
        rows = [evaluate(step[0], [c])[0] for step, c in zip(steps, comparisons, strict=True)]
    return [
        Selection(model, scale, expansion, *own.T, np.array([*c.taus.values()]), cut)  # type: ignore[call-arg]
        for (expansion, model, scale), c, own, cut in zip(
            steps, comparisons, rows, cuts, strict=True
        )
    ]


def _everything(expansion: Expansion, model: Terms, scale: Scale) -> tuple[Comparison, Array]:
    """Each term's τ in the model that holds it, and the cut on |t| that this amounts to."""
    size, taus, cuts = len(expansion.columns(model)), {}, []
    for term, factor in enumerate(expansion.tau_factors.tolist()):
        dimension = size + len(expansion.columns(({term} | expansion.parents[term]) - model))
        taus[term] = factor * scale.tau(dimension)
        cuts.append(factor * scale.cut(dimension))
    return Comparison(model, taus), np.array(cuts)
