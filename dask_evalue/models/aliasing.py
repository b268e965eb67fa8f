"""Find the columns that add nothing, judged by the precision that they were stored in."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from dask_evalue.arrays import Array, invert_upper, positive_qr, upper_root
from dask_evalue.block import Rows, by_tile
from dask_evalue.models.basis import Basis
from dask_evalue.models.moments import Moments, Triangle

_SINGLE = float(np.finfo(np.float32).eps)
_DOUBLE = 1e-14  # allows for a little arithmetic, and for text with 15 digits
ROUNDING_SHARE = 0.01  # of what a column adds to the others, from which that needs a closer look
_GRAM_INFLATION = 1e6  # past this, a Gram matrix keeps fewer than ten digits


@dataclass(frozen=True)
class Storage:
    """For each column of the design: its range, and how finely it was stored."""

    low: Array
    high: Array
    single: Array
    step: Array

    @property
    def constant(self) -> Array:
        tolerance = np.where(self.single, 4 * _SINGLE, _DOUBLE)
        return self.high - self.low <= tolerance * np.maximum(abs(self.low), abs(self.high))

    def useless(self, intercept: bool) -> Array:
        return self.constant & (intercept | (self.high == 0))

    def rounding(self, norms: Array, weight: float | Array, single: Array) -> Array:
        """The norm of each column's rounding error, generously."""
        # A variable packed into a few integers is a count or a flag, and is exact.
        step = np.where(self.high - self.low > 100 * self.step, self.step, 0)
        return np.maximum(np.where(single, _SINGLE, _DOUBLE) * norms, step * weight**0.5 / 3)


# For each column left out, the columns that it is a combination of; none if it is constant.
Aliases = dict[int, list[int]]


def find_basis(
    rows: Rows, moments: Moments, storage: Storage, order: Array, intercept: bool
) -> tuple[Basis, Aliases]:
    """The basis of the columns in `order`, without any that earlier ones already span."""
    useless = storage.useless(intercept)
    aliases: Aliases = {column: [] for column in order[useless[order]].tolist()}
    columns = order[~useless[order]]
    origin = moments.mean if intercept else np.zeros_like(moments.mean)
    about_mean = moments.mean - origin
    gram = moments.gram + moments.weight * np.outer(about_mean, about_mean)

    norms = np.sqrt(abs(moments.gram.diagonal()) + moments.weight * moments.mean**2)[:-1]
    rounding = partial(storage.rounding, norms, moments.weight)
    solved = _from_gram(gram, columns, rounding(storage.single))
    if solved is None:
        triangle = rows.total("qr", partial(by_tile, partial(Triangle.of, origin)))
        single = storage.single | (triangle.fractional & ~triangle.double)
        columns = _independent(triangle.root, columns, rounding(single), aliases)
        padded = np.pad(triangle.root, [(0, len(gram) - len(triangle.root)), (0, 0)])
        root = positive_qr(padded[:, [*columns, -1]])[1]
        solved = root[:-1, :-1], root[:-1, -1], root[-1, -1] ** 2
    basis = Basis(
        columns, intercept, moments.count, moments.weight, origin[columns], origin[-1], *solved
    )
    return basis, aliases


def _from_gram(gram: Array, columns: Array, rounding: Array) -> tuple[Array, Array, float] | None:
    """R, Q'y and the residual sum of squares, if the Gram matrix can be trusted with them."""
    try:
        root = upper_root(gram[np.ix_(columns, columns)])
        inverse = invert_upper(root)
    except np.linalg.LinAlgError:
        return None
    precision = np.sum(inverse**2, axis=1)
    collinear = precision * gram.diagonal()[columns] > _GRAM_INFLATION
    if collinear.any() or precision @ rounding[columns] ** 2 > ROUNDING_SHARE:
        return None
    effects = gram[-1, columns] @ inverse
    return root, effects, max(gram[-1, -1] - effects @ effects, 0.0)


def _independent(root: Array, columns: Array, rounding: Array, aliases: Aliases) -> Array:
    """Gram-Schmidt in order, passing over any column whose residual is only rounding."""
    kept: list[int] = []
    axes, triangle = np.zeros((len(columns), len(root))), np.zeros((len(columns),) * 2)
    norms = np.linalg.norm(root, axis=0)
    for column in columns.tolist():
        rank, residual = len(kept), root[:, column]
        loadings = np.zeros(rank)
        for _ in range(2):  # a second sweep restores orthogonality
            projection = axes[:rank] @ residual
            loadings, residual = loadings + projection, residual - projection @ axes[:rank]
        weights = linalg.solve_triangular(triangle[:rank, :rank], loadings, check_finite=False)
        length = np.linalg.norm(residual)
        if length <= 2 * np.hypot(rounding[column], np.linalg.norm(weights * rounding[kept])):
            involved = abs(weights) * norms[kept] > 1e-3 * norms[column]
            aliases[column] = np.array(kept, dtype=int)[involved].tolist()
        else:
            axes[rank], triangle[: rank + 1, rank] = residual / length, [*loadings, length]
            kept.append(column)
    return np.array(kept, dtype=int)
