"""Linear algebra on batches of small matrices, and on matrices that fall into blocks."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from dask_evalue.arrays import Array, invert_small

_MOST_PRODUCTS = 2**23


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
        self.dense = 2 * self.largest > len(labels)  # one block is most of the matrix
        self.batches = [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]

    def invert(self, matrix: Any) -> tuple[Any, float]:
        """The inverse and the log determinant. A dense matrix is overwritten."""
        if self.dense:
            root, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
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


class Pairs:
    """For a sparse C whose rows come in groups of `width`: C' D C for block diagonal D, and the
    diagonal blocks of C M C'. Both are linear in products of C's entries, which are taken once if
    there is room.
    """

    def __init__(self, matrix: Any, width: int, dense: bool) -> None:
        self.matrix, self.width, self.dense, self._products = matrix, width, dense, None
        starts = matrix.indptr[::width].astype(np.int64)
        counts, size = np.diff(starts), matrix.shape[1]
        if dense and counts @ counts <= _MOST_PRODUCTS:
            rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
            partners = counts[rows // width]
            left = np.repeat(np.arange(matrix.nnz), partners)
            right = (
                np.arange(len(left)) - (partners.cumsum() - partners - starts[rows // width])[left]
            )
            where = (
                rows[left] * width + rows[right] % width,
                matrix.indices[left].astype(np.int64) * size + matrix.indices[right],
            )
            shape = (matrix.shape[0] * width, size**2)
            self._products = sparse.csr_array(
                (matrix.data[left] * matrix.data[right], where), shape
            )

    def outer(self, blocks: Array) -> Any:
        if self._products is not None:
            return (self._products.T @ blocks.ravel()).reshape(self.matrix.shape[1], -1)
        product = self.matrix.T.tocsr() @ (block_diagonal(blocks) @ self.matrix)
        return product.toarray() if self.dense else product

    def inner(self, middle: Any) -> Array:
        width = self.width
        if self._products is not None:
            return (self._products @ middle.ravel()).reshape(-1, width, width)
        found, step = [], max(_MOST_PRODUCTS // 8 // self.matrix.shape[1], 1) * width
        step = step if self.dense else self.matrix.shape[0]
        for start in range(0, self.matrix.shape[0], step):
            own = self.matrix[start : start + step]
            image = own @ middle
            found.append(
                [
                    [own[a::width].multiply(image[b::width]).sum(axis=1) for b in range(width)]
                    for a in range(width)
                ]
            )
        return np.concatenate(found, axis=-1).transpose(2, 0, 1)


def inner(left: Any, right: Any) -> float:
    """The sum of the elementwise product of two matrices, both dense or both sparse."""
    if isinstance(left, np.ndarray):
        return float(np.einsum("ij,ij->", left, right))
    return float(left.multiply(right).sum())
