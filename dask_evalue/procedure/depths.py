"""Depth evaluations as tasks, over batches of terms, values of τ and subsets."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dask_evalue.arrays import Array, cut
from dask_evalue.procedure.passes import Tasks
from dask_evalue.selection import neighbours
from dask_evalue.selection.cloud import Rule
from dask_evalue.selection.evalues import Comparison, compare, pool
from dask_evalue.selection.expansion import Expansion

# Rough seconds for each replicate, to prepare a cloud and to drop a term from it.
_COSTS = {"mahalanobis": (3e-7, 5e-8), "marginal": (1e-6, 2e-7)}
_DEAR = (2e-5, 2e-6)


def evaluate(
    runner: Tasks, rule: Rule, expansion: Expansion, comparisons: Sequence[Comparison]
) -> list[Array]:
    """Each comparison is of all the terms."""
    if not expansion.n_terms:
        return [np.empty((0, 3))] * len(comparisons)
    n_subsets, _, n_resamples, _ = expansion.deviations.shape
    to_prepare, to_drop = (
        (0, 3e-8) if neighbours.applies(rule) else _COSTS.get(rule.depth.name, _DEAR)
    )
    clouds = sum(1 + expansion.n_terms - len(comparison.model) for comparison in comparisons)
    each = to_prepare * clouds + to_drop * expansion.n_terms * len(comparisons)
    count = runner.split(each * n_resamples * n_subsets, n_subsets)

    # A model's terms are parted only if there are too few models, as each part prepares its cloud.
    parts = -(-count // len(comparisons))
    pieces = [
        Comparison(c.model, dict(t)) for c in comparisons for t in cut([*c.taus.items()], parts)
    ]
    subsets = [expansion.subset(index) for index in range(n_subsets)]
    jobs = [(subset, batch) for subset in subsets for batch in cut(pieces, count)]
    rows = np.concatenate(runner.map("depths", partial(_compare_batch, rule), jobs))
    return list(pool(rows.reshape(n_subsets, -1, 3)).reshape(len(comparisons), -1, 3))


def _compare_batch(rule: Rule, expansion: Expansion, batch: Sequence[Comparison]) -> Array:
    return np.concatenate([compare(expansion, rule, comparison) for comparison in batch])
