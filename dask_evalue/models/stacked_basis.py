"""The coordinates of a model in which each column may have several coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from dask_evalue.arrays import Array, invert_upper
from dask_evalue.models.basis import Basis


@dataclass(frozen=True)
class StackedBasis:
    """Offers what `Basis` does. The linear predictors are α + `loadings` @ B'x, and θ holds α, and
    then B column by column of the design.
    """

    plain: Basis
    loadings: Array  # by predictor, and by coefficient of one column

    @property
    def intercept(self) -> int:
        return len(self.loadings)

    @property
    def width(self) -> int:
        return self.loadings.shape[1]

    @cached_property
    def columns(self) -> Array:
        return np.repeat(self.plain.columns, self.width)

    @cached_property
    def root(self) -> Array:
        return np.repeat(self.plain.root, self.width, axis=1)

    @property
    def size(self) -> int:
        return self.intercept + len(self.columns)

    @property
    def count(self) -> int:
        return self.plain.count

    @property
    def weight(self) -> float:
        return self.plain.weight

    def split(self, theta: Array) -> tuple[Array, Array]:
        """α and B."""
        return theta[: self.intercept], theta[self.intercept :].reshape(-1, self.width)

    @cached_property
    def working_root(self) -> Array:
        return self._stacked(self.plain.working_root)

    @cached_property
    def to_working(self) -> Array:
        return self._stacked(self.plain.to_working)

    def coefficients(self, theta: Array) -> Array:
        return invert_upper(self.to_working) @ theta if self.size else theta

    def subset(self, positions: Sequence[int]) -> "StackedBasis":
        own = [position // self.width for position in positions[:: self.width]]
        return StackedBasis(self.plain.subset(own), self.loadings)

    def embedding(self, subset: "StackedBasis") -> Array:
        return self._stacked(self.plain.embedding(subset.plain))

    def _stacked(self, matrix: Array) -> Array:
        """A matrix of the plain basis, whose first coordinate is the intercept, for this one."""
        slopes = np.kron(matrix[1:, 1:], np.eye(self.width))
        stacked = block_diag(matrix[0, 0] * np.eye(self.intercept), slopes)
        stacked[: self.intercept, self.intercept :] = np.kron(matrix[:1, 1:], self.loadings)
        return np.asarray(stacked)
