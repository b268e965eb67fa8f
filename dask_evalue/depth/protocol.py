"""What a depth offers: prepare once, then answer for any low-rank move of the points."""

from typing import Protocol

from dask_evalue.arrays import Array


class Prepared(Protocol):
    """Points, placed against a reference cloud."""

    def depths(self) -> Array:
        """The depth of each point."""

    def moved(self, amounts: Array, directions: Array) -> Array:
        """The depth of each row of `points - amounts @ directions`."""


class Depth(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def affine_invariant(self) -> bool:
        """If so, the clouds may come in any coordinates. If not, they are coefficients."""

    def prepare(self, points: Array, reference: Array, seed: int) -> Prepared: ...

    def cut(self, dimension: int) -> float:
        """The |t| / τ at which dropping one coordinate leaves the e-value as it was."""
