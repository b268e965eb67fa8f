"""The coordinates that a fit works in: centred columns, made orthogonal if they are collinear."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from dask_evalue.arrays import Array, invert_upper, positive_qr
from dask_evalue.block import Block

_COLLINEAR = 1e3  # the variance inflation from which rotating is worth a matrix product


@dataclass(frozen=True)
class Basis:
    """Some columns of the design, with the weighted least-squares fit on them.

    A fit's parameters θ multiply `transform(X)`. `coefficients` turns them into the data's units.
    """

    columns: Array  # of the design, forced ones first
    intercept: bool
    count: int
    weight: float
    mean: Array  # of the columns; zero without an intercept
    response_mean: float
    root: Array  # the R of the centred columns
    effects: Array  # Q'y
    rss: float

    @property
    def size(self) -> int:
        return self.intercept + len(self.columns)

    @cached_property
    def rotation(self) -> Array | None:
        inverse = invert_upper(self.root)
        inflation = np.sum(inverse**2, axis=1) * np.sum(self.root**2, axis=0)
        return inverse if inflation.max(initial=0) > _COLLINEAR else None

    def transform(self, block: Block) -> Array:
        X = block.X if self._takes_all(block.X.shape[1]) else block.X[:, self.columns]
        working = np.empty((len(X), self.size), order=block.layout)
        slopes = working[:, self.intercept :]
        working[:, : self.intercept] = 1
        np.subtract(X, self.mean, out=slopes)
        if self.rotation is not None:
            slopes[:] = slopes @ self.rotation
        return working

    def transform_sums(self, sums: Array, weights: Array) -> Array:
        """Weighted sums of the design's columns, as those of the transformed columns."""
        slopes = sums[:, self.columns] - np.outer(weights, self.mean)
        slopes = slopes if self.rotation is None else slopes @ self.rotation
        return np.column_stack([weights, slopes]) if self.intercept else slopes

    def _takes_all(self, width: int) -> bool:
        return len(self.columns) == width and self._in_order

    @cached_property
    def _in_order(self) -> bool:
        return bool((np.diff(self.columns) > 0).all())

    @cached_property
    def working_root(self) -> Array:
        """The R of the transformed columns."""
        slopes = self.root if self.rotation is None else np.eye(len(self.root))
        return self._bordered(np.sqrt(self.weight), 0, slopes)

    @cached_property
    def to_working(self) -> Array:
        """The upper triangular matrix that turns coefficients into parameters."""
        slopes = np.eye(len(self.root)) if self.rotation is None else self.root
        return self._bordered(1, self.mean, slopes)

    def coefficients(self, theta: Array) -> Array:
        """Parameters, or columns of them, in the data's units."""
        return invert_upper(self.to_working) @ theta if self.size else theta

    def least_squares(self) -> Array:
        slopes = self.effects
        if self.rotation is None and len(slopes):
            slopes = lapack.dtrtrs(self.root, slopes)[0]
        return np.append([self.response_mean] * self.intercept, slopes)

    def subset(self, positions: Sequence[int]) -> "Basis":
        """The basis of some of the columns. No rows are needed."""
        where = np.array(positions, dtype=int)
        orthonormal, root = positive_qr(self.root[:, where])
        effects = self.effects @ orthonormal
        lost = self.effects - orthonormal @ effects
        return replace(
            self,
            columns=self.columns[where],
            mean=self.mean[where],
            root=root,
            effects=effects,
            rss=self.rss + lost @ lost,
        )

    def embedding(self, subset: "Basis") -> Array:
        """The matrix that turns the parameters of `subset` into parameters of this basis."""
        position = {column: index for index, column in enumerate(self.columns.tolist())}
        where = [position[column] for column in subset.columns.tolist()]
        slopes = self.to_working[self.intercept :, self.intercept :][:, where]
        return self._bordered(1, 0, slopes if subset.rotation is None else slopes @ subset.rotation)

    def _bordered(self, corner: float, top: Array | float, slopes: Array) -> Array:
        if not self.intercept:
            return slopes
        matrix = np.zeros((slopes.shape[0] + 1, slopes.shape[1] + 1))
        matrix[0, 0], matrix[0, 1:], matrix[1:, 1:] = corner, top, slopes
        return matrix
