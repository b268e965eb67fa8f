"""Linear algebra on batches of small matrices, and on matrices that fall into blocks."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from dask_evalue.arrays import Array, invert_small


def invert_batch(matrices: Array) -> tuple[Array, float]:
    """The inverses of many small positive definite matrices, and their total log determinant."""
    inverses, log_determinants = invert_small(matrices.transpose(1, 2, 0))
    return np.ascontiguousarray(inverses.transpose(2, 0, 1)), log_determinants.sum()


def block_diagonal(blocks: Array) -> Any:
    count, size, _ = blocks.shape
    layout = (np.ascontiguousarray(blocks), np.arange(count), np.arange(count + 1))
    return sparse.bsr_array(layout, shape=(count * size,) * 2).tocsr()


def from_blocks(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Any:
    """A sparse matrix with `values[k]` at block `(rows[k], columns[k])` of a grid of `shape`."""
    _, height, width = values.shape
    i = rows[:, None, None] * height + np.arange(height)[:, None]
    j = columns[:, None, None] * width + np.arange(width)
    where = tuple(index.ravel() for index in np.broadcast_arrays(i, j))
    return sparse.csr_array((values.ravel(), where), shape=(shape[0] * height, shape[1] * width))


class Components:
    """The independent blocks of a symmetric pattern. Nested factors give many small ones."""

    def __init__(self, pattern: Any) -> None:
        labels = csgraph.connected_components(pattern, directed=False)[1]
        sizes = np.bincount(labels)[labels]
        order = np.lexsort((labels, sizes))
        self.largest = int(sizes.max())
        self.batches = [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]

    def invert(self, matrix: Any) -> tuple[Any, float]:
        """The inverse, dense if one block is most of the matrix, and the log determinant."""
        if 2 * self.largest > matrix.shape[0]:
            root, failed = lapack.dpotrf(matrix.toarray().T, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError("Matrix is not positive definite")
            log_determinant = 2 * np.log(root.diagonal()).sum()
            upper = lapack.dpotri(root, overwrite_c=True)[0]
            inverse = upper.T + upper
            np.fill_diagonal(inverse, upper.diagonal())
            return inverse, log_determinant
        entries, log_determinant = [], 0.0
        for members in self.batches:
            rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None, :])
            blocks = matrix[rows.ravel(), columns.ravel()].reshape(rows.shape)
            inverse, part = invert_batch(blocks)
            log_determinant += part
            entries.append((inverse.ravel(), rows.ravel(), columns.ravel()))
        values, *where = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, tuple(where)), shape=matrix.shape), log_determinant


def inner(left: Any, right: Any) -> float:
    """The sum of the elementwise product of a sparse matrix and a dense or sparse one."""
    entries = left.tocoo()
    if not entries.nnz:
        return 0.0
    return float(entries.data @ right[entries.row, entries.col])
