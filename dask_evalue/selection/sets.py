"""Sets of terms that the design cannot tell apart."""

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.selection import thresholds


def collinear_sets(gram: Array) -> list[list[int]]:
    """The clusters of columns in which every pair is collinear, by complete linkage."""
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    # Rounded, so that chunks cannot decide between equals.
    unshared = (1 - (gram / np.outer(norms, norms)) ** 2)[np.triu_indices(len(gram), 1)].round(9)
    if not (unshared <= 1 / thresholds.COLLINEAR).any():
        return []
    from scipy.cluster.hierarchy import fcluster, linkage

    tree = linkage(np.maximum(unshared, 0), "complete")
    labels = fcluster(tree, 1 / thresholds.COLLINEAR, "distance")
    shared = np.flatnonzero(np.bincount(labels) > 1)
    return sorted(np.flatnonzero(labels == label).tolist() for label in shared)
