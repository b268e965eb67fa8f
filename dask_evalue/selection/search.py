"""Apply the rule, keep a term if the e-value falls without it, until nothing changes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.selection import stepwise
from dask_evalue.selection.evalues import Comparison
from dask_evalue.selection.expansion import Expansion, Terms
from dask_evalue.selection.scale import Scale

# Gives each comparison's rows, as `evalues.pool` makes them.
Evaluate = Callable[[Sequence[Comparison]], Sequence[Array]]


@dataclass(frozen=True)
class Verdict:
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


def drop_one(expansion: Expansion, scales: Sequence[Scale], evaluate: Evaluate) -> list[Verdict]:
    models = [expansion.everything] * len(scales)
    verdicts = []
    for verdict in _judge(expansion, models, scales, evaluate):
        kept = verdict.passing | expansion.held(verdict.passing)
        verdicts.append(Verdict(**{**vars(verdict), "terms": kept}))
    return verdicts


def settle(
    expansion: Expansion,
    scales: Sequence[Scale],
    evaluate: Evaluate,
    starts: Sequence[Terms] | None = None,
) -> list[Verdict]:
    """The stepwise search at each scale. All go in step, so that their depths share tasks.

    Should a search cycle, it ends at its last model in which every term passes.
    """
    starts = starts or [stepwise.search(expansion, scale.cut) for scale in scales]
    models = dict(enumerate(starts))
    visited: list[set[Terms]] = [set() for _ in scales]
    ends: dict[int, Verdict] = {}
    while models:
        verdicts = _judge(expansion, list(models.values()), [scales[i] for i in models], evaluate)
        for index, verdict in zip(list(models), verdicts, strict=True):
            visited[index].add(verdict.terms)
            following = _next_model(expansion, verdict)
            if following >= verdict.terms:
                ends[index] = verdict
            if following in visited[index]:
                del models[index]
            else:
                models[index] = following
    return [ends[index] for index in range(len(scales))]


def _next_model(expansion: Expansion, verdict: Verdict) -> Terms:
    model, margin = verdict.terms, verdict.reference - verdict.evalue
    if failing := sorted(model - verdict.passing - expansion.held(model)):
        return model - {failing[margin[failing].argmin()]}
    if passing := sorted(verdict.passing - model):
        best = passing[(margin[passing] / verdict.reference[passing]).argmax()]
        return model | {best} | expansion.parents[best]
    return model


def _judge(
    expansion: Expansion, models: Sequence[Terms], scales: Sequence[Scale], evaluate: Evaluate
) -> list[Verdict]:
    """A term is always judged in a model that holds it, so entering and leaving are one test."""
    comparisons, owners = [], []
    for index, (model, scale) in enumerate(zip(models, scales, strict=True)):
        questions: dict[tuple[Terms, float], list[int]] = {}
        for term, factor in enumerate(expansion.tau_factors.tolist()):
            holder = model if term in model else model | {term} | expansion.parents[term]
            questions.setdefault((holder, factor), []).append(term)
        for (holder, factor), terms in questions.items():
            tau = factor * scale.tau(len(expansion.columns(holder)))
            comparisons.append(Comparison(holder, tau, tuple(terms)))
            owners.append(index)
    tables = np.empty((len(models), 4, expansion.n_terms))
    for index, comparison, rows in zip(owners, comparisons, evaluate(comparisons), strict=True):
        tables[index][:3, comparison.terms] = rows.T
        tables[index][3, comparison.terms] = comparison.tau
    return [Verdict(m, s, *table) for m, s, table in zip(models, scales, tables, strict=True)]
