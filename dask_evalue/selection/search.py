"""Apply the rule, keep a term if the e-value falls without it, until nothing changes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.selection import stepwise
from dask_evalue.selection.evalues import Comparison
from dask_evalue.selection.expansion import Expansion, Terms
from dask_evalue.selection.scale import Scale

# Gives each comparison's rows, as `evalues.pool` makes them.
Evaluate = Callable[[Sequence[Comparison]], Sequence[Array]]


@dataclass(frozen=True)
class Selection:
    """The arrays have one entry for each free term."""

    terms: Terms
    scale: Scale
    evalue: Array
    reference: Array
    error: Array
    tau: Array

    @property
    def passing(self) -> Terms:
        return frozenset(np.flatnonzero(self.evalue < self.reference).tolist())


def drop_one(expansion: Expansion, scales: Sequence[Scale], evaluate: Evaluate) -> list[Selection]:
    models = [expansion.everything] * len(scales)
    return [_as_judged(expansion, v) for v in _judge(expansion, models, scales, evaluate)]


def _as_judged(expansion: Expansion, selection: Selection) -> Selection:
    return replace(selection, terms=selection.passing | expansion.held(selection.passing))


def settle(
    expansion: Expansion,
    scales: Sequence[Scale],
    evaluate: Evaluate,
    starts: Sequence[Terms] | None = None,
) -> list[Selection]:
    """The stepwise search at each scale. All go in step, so that their depths share tasks.

    Should a search cycle, it ends at its last model in which every term passes. It also ends
    when a vetted term fails, since the expansion would misjudge the rest without that term.
    """
    starts = starts or [stepwise.search(expansion, scale.cut) for scale in scales]
    models = dict(enumerate(starts))
    visited: list[set[Terms]] = [set() for _ in scales]
    ends: dict[int, Selection] = {}
    while models:
        selections = _judge(expansion, list(models.values()), [scales[i] for i in models], evaluate)
        for index, selection in zip(list(models), selections, strict=True):
            visited[index].add(selection.terms)
            following = _next_model(expansion, selection)
            if (selection.terms - following) & expansion.vetted:
                ends[index], following = _as_judged(expansion, selection), selection.terms
            elif following >= selection.terms:
                ends[index] = selection
            if following in visited[index]:
                del models[index]
            else:
                models[index] = following
    return [ends[index] for index in range(len(scales))]


def _next_model(expansion: Expansion, selection: Selection) -> Terms:
    model, margin = selection.terms, selection.reference - selection.evalue
    if failing := sorted(model - selection.passing - expansion.held(model)):
        return model - {failing[margin[failing].argmin()]}
    if passing := sorted(selection.passing - model):
        best = passing[(margin[passing] / selection.reference[passing]).argmax()]
        return expansion.holder(model, best)
    return model


def _judge(
    expansion: Expansion, models: Sequence[Terms], scales: Sequence[Scale], evaluate: Evaluate
) -> list[Selection]:
    comparisons = [_everything(expansion, *pair) for pair in zip(models, scales, strict=True)]
    return [
        Selection(c.model, scale, rows[:, 0], rows[:, 1], rows[:, 2], np.array([*c.taus.values()]))
        for c, scale, rows in zip(comparisons, scales, evaluate(comparisons), strict=True)
    ]


def _everything(expansion: Expansion, model: Terms, scale: Scale) -> Comparison:
    size, taus = len(expansion.columns(model)), {}
    for term, factor in enumerate(expansion.tau_factors.tolist()):
        added = expansion.columns(({term} | expansion.parents[term]) - model)
        taus[term] = factor * scale.tau(size + len(added))
    return Comparison(model, taus)
