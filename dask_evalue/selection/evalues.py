"""One piece of depth work: the e-values of a model with and without some of its terms."""

from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.selection.cloud import Cloud, Rule
from dask_evalue.selection.expansion import Expansion, Terms


@dataclass(frozen=True)
class Comparison:
    model: Terms
    tau: float
    terms: tuple[int, ...]


def compare(expansion: Expansion, rule: Rule, comparison: Comparison) -> Array:
    """A row for each term: the e-value without it, that with it, and the first's variance."""
    cloud = Cloud(expansion, comparison.model, rule, comparison.tau)
    reference = cloud.depths({})
    size, rows = len(reference), []
    for term in comparison.terms:
        depths = cloud.depths(dict.fromkeys(expansion.term_columns[term], 0.0))
        mean = depths.sum() / size
        variance = max(depths @ depths / size - mean**2, 0) / (size - 1)
        rows.append((mean, reference.sum() / size, variance))
    return np.array(rows)


def pool(by_subset: Array) -> Array:
    """Average the subsets' rows. The last column becomes the Monte Carlo standard error."""
    count = len(by_subset)
    pooled = by_subset.sum(axis=0) / count
    if count > 1:
        pooled[:, 2] = by_subset[:, :, 0].var(axis=0, ddof=1) / count
    pooled[:, 2] **= 0.5
    return pooled
