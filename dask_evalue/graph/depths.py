"""Depth evaluations as tasks, over batches of terms, values of τ and subsets."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dask_evalue.arrays import Array, cut
from dask_evalue.graph.runner import Runner
from dask_evalue.selection.cloud import Rule
from dask_evalue.selection.evalues import Comparison, compare, pool
from dask_evalue.selection.expansion import Expansion

# Rough seconds for each replicate, to prepare a cloud and to drop a term from it.
_COSTS = {"mahalanobis": (3e-7, 5e-8), "marginal": (1e-6, 2e-7)}
_DEAR = (2e-5, 2e-6)


def evaluate(
    runner: Runner, expansion: Expansion, rule: Rule, comparisons: Sequence[Comparison]
) -> list[Array]:
    if not comparisons:
        return []
    n_subsets, _, n_resamples, _ = expansion.deviations.shape
    to_prepare, to_drop = _COSTS.get(rule.depth.name, _DEAR)
    each = sum(to_prepare + to_drop * len(comparison.terms) for comparison in comparisons)
    count = runner.split(each * n_resamples * n_subsets, n_subsets)

    # Terms of one cloud are parted only if there are too few clouds, as each part prepares it.
    parts = -(-count // len(comparisons))
    pieces = [Comparison(c.model, c.tau, t) for c in comparisons for t in cut(c.terms, parts)]
    subsets = [expansion.subset(index) for index in range(n_subsets)]
    jobs = [(subset, batch) for subset in subsets for batch in cut(pieces, count)]
    rows = np.concatenate(runner.map("depths", partial(_compare_batch, rule), jobs))
    ends = np.cumsum([len(comparison.terms) for comparison in comparisons])
    return np.split(pool(rows.reshape(n_subsets, -1, 3)), ends[:-1])


def _compare_batch(rule: Rule, expansion: Expansion, batch: Sequence[Comparison]) -> Array:
    return np.concatenate([compare(expansion, rule, comparison) for comparison in batch])
