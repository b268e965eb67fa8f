"""What a scheme that streams over the units offers."""

from dataclasses import dataclass
from typing import Protocol

from dask_evalue.arrays import Array
from dask_evalue.errors import TooFewRowsError


@dataclass(frozen=True)
class Draws:
    """Which replicates to draw."""

    replicates: range
    seed: int
    n_units: int  # in the whole data


class Scheme(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def divisible(self) -> bool:
        """Whether a batch of replicates costs only its share, so that splitting pays."""

    def perturb(self, draws: Draws, units: Array, scores: Array) -> Array:
        """Σ wᵢψᵢ over these units, a row for each replicate; w has mean 0 and variance 1."""


def subset_size(size: int | None, n_units: int, n_columns: int, name: str) -> int:
    """n^0.7, capped so that memory does not grow with n, and ample for the columns."""
    if size is None:
        return min(n_units, max(min(round(n_units**0.7), 16_000), 20 * n_columns))
    if size > n_units:
        raise TooFewRowsError(
            f"{name}'s size must be at most the number of units, {n_units:,}, but it is {size:,}. "
            "Leave it out for the default."
        )
    return size


def check_count(value: object, name: str) -> None:
    if value is not None and (isinstance(value, bool) or not _is_count(value)):
        raise ValueError(f"{name} must be a whole number from 2 up, or None, but it is {value!r}.")


def _is_count(value: object) -> bool:
    return hasattr(value, "__index__") and value.__index__() >= 2
