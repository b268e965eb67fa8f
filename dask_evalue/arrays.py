"""Small array helpers that every layer shares."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[Any]
S = TypeVar("S", bound=Sequence[Any])


def cut(items: S, count: int) -> list[S]:
    """At most `count` runs of nearly equal length, none of them empty."""
    count = min(count, len(items))
    edges = [len(items) * index // max(count, 1) for index in range(count + 1)]
    return [items[start:stop] for start, stop in pairwise(edges)]  # type: ignore[misc]


def runs(*columns: Array) -> tuple[Array, Array]:
    """The start and the length of each run of rows on which no column changes."""
    changes = np.zeros(len(columns[0]), dtype=bool)
    changes[:1] = True
    for column in columns:
        changes[1:] |= column[1:] != column[:-1]
    starts = np.flatnonzero(changes)
    return starts, np.diff(starts, append=len(changes))


def run_starts(length: int | Array, count: int) -> Array:
    """Where each of `count` equal runs starts. Item i is in run i * count // length."""
    return -(-np.multiply.outer(length, np.arange(count)) // count)


def positive_qr(matrix: Array) -> tuple[Array, Array]:
    """The thin QR factors, made unique by a non-negative diagonal."""
    q, r = np.linalg.qr(matrix)
    signs = np.where(r.diagonal() < 0, -1.0, 1.0)
    return q * signs, r * signs[:, None]


def invert_upper(root: Array) -> Array:
    """The inverse of an upper triangular matrix. Here and below, leading axes are a batch."""
    if not root.size:
        return root
    if root.ndim > 2:
        return _back_substitute(root)
    inverse, failed = lapack.dtrtri(root)
    if failed:
        raise np.linalg.LinAlgError("Singular matrix")
    return inverse


def _back_substitute(roots: Array) -> Array:
    """A row at a time across the batch, since LAPACK's overhead would exceed each matrix's work."""
    if roots.size < 4 * roots.shape[-1] ** 3:
        return np.linalg.inv(roots)
    inverses = np.zeros(roots.shape)
    for k in reversed(range(roots.shape[-1])):
        row = -(roots[..., k, None, k + 1 :] @ inverses[..., k + 1 :, :])[..., 0, :]
        row[..., k] = 1
        inverses[..., k, :] = row / roots[..., k, k, None]
    return inverses


def invert_small(matrices: Array) -> tuple[Array, Array]:
    """The inverses and log determinants of positive definite matrices, along the last axis.

    Gauss-Jordan across the batch: LAPACK's overhead on each matrix would be ten times the work.
    """
    if len(matrices) > 16:
        stacked = matrices.transpose(2, 0, 1)
        return np.linalg.inv(stacked).transpose(1, 2, 0), np.linalg.slogdet(stacked)[1]
    work, log_determinants = matrices.copy(), np.zeros(matrices.shape[-1])
    for k in range(len(work)):
        pivot, column = work[k, k].copy(), work[:, k].copy()
        log_determinants += np.log(pivot)
        work[:, k], work[k, k] = 0, 1
        row = work[k] / pivot
        for own, factor in zip(work, column, strict=True):
            own -= factor * row
        work[k] = row
    return work, log_determinants


def along(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def upper_root(gram: Array) -> Array:
    """The upper triangular R with R'R = gram."""
    return np.linalg.cholesky(gram).mT


def square_root(covariance: Array) -> Array:
    """The symmetric square root: unique, and defined for a singular matrix too."""
    values, vectors = np.linalg.eigh(covariance)
    values = np.where(values > 1e-13 * values.max(-1, initial=0, keepdims=True), values, 0)
    return (vectors * np.sqrt(values)[..., None, :]) @ vectors.mT


def positive_part(matrix: Array) -> Array:
    """A symmetric matrix without its negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT


def variances(covariance: Array, axes: Array) -> Array:
    """Along each column of `axes`."""
    return np.einsum("...ik,...ik->...k", axes, covariance @ axes)


def unchanged(value: Any) -> Any:
    return value


def merge(left: Any, right: Any) -> Any:
    """Combine the sums of two sets of rows. None stands for no rows."""
    if left is None or right is None:
        return right if left is None else left
    if hasattr(left, "merge"):
        return left.merge(right)
    if isinstance(left, tuple):
        return tuple(merge(a, b) for a, b in zip(left, right, strict=True))
    if isinstance(left, dict):
        return {key: merge(left.get(key), right.get(key)) for key in left | right}
    return left + right


def merge_all(*parts: Any) -> Any:
    """Merge pairwise, which keeps rounding errors from piling up."""
    if len(parts) < 2:
        return parts[0] if parts else None
    middle = len(parts) // 2
    return merge(merge_all(*parts[:middle]), merge_all(*parts[middle:]))


def scramble(state: Array) -> Array:
    """SplitMix64's output function, in place."""
    spare = np.empty_like(state)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= np.right_shift(state, np.uint64(shift), out=spare)
        state *= np.uint64(factor)
    state ^= np.right_shift(state, np.uint64(31), out=spare)
    return state
