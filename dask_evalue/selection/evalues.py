"""One piece of depth work: the e-values of a model with and without some terms."""

from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.selection import neighbours
from dask_evalue.selection.cloud import Cloud, Rule
from dask_evalue.selection.expansion import Expansion, Terms


@dataclass(frozen=True)
class Comparison:
    """Each term is judged at its own τ, in the model with that term and its parents added.

    Entering and leaving are therefore one test.
    """

    model: Terms
    taus: dict[int, float]  # by term


def compare(expansion: Expansion, rule: Rule, comparison: Comparison) -> Array:
    """A row for each term: the e-value without it, that with it, and the first's variance."""
    model, taus = comparison.model, comparison.taus
    rows: dict[int, Array] = {}
    if quick := neighbours.eligible(expansion, rule, model, taus):
        depths = neighbours.depths(expansion, model, {term: taus[term] for term in quick})
        rows |= zip(quick, _summarise(*depths), strict=True)
    clouds: dict[tuple[Terms, float], list[int]] = {}
    for term in taus.keys() - rows.keys():
        clouds.setdefault((expansion.holder(model, term), taus[term]), []).append(term)
    for (holder, tau), terms in clouds.items():
        cloud = Cloud(expansion, holder, rule, tau)
        without = [cloud.depths(dict.fromkeys(expansion.term_columns[t], 0.0)) for t in terms]
        rows |= zip(terms, _summarise(np.array(without), cloud.depths({})), strict=True)
    return np.array([rows[term] for term in taus])


def _summarise(without: Array, reference: Array) -> Array:
    size, rows = without.shape[1], np.empty((3, len(without)))
    rows[0], rows[1] = without.sum(axis=-1) / size, reference.sum(axis=-1) / size
    rows[2] = np.maximum(np.vecdot(without, without) / size - rows[0] ** 2, 0) / (size - 1)
    return rows.T


def pool(by_subset: Array) -> Array:
    """Average the subsets' rows. The last column becomes the Monte Carlo standard error."""
    count = len(by_subset)
    pooled = by_subset.sum(axis=0) / count
    if count > 1:
        pooled[:, 2] = by_subset[:, :, 0].var(axis=0, ddof=1) / count
    pooled[:, 2] **= 0.5
    return pooled
