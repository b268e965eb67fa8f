"""The names of a model's coefficients, and where each lies among them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array


@dataclass(frozen=True)
class Naming:
    leading: Sequence[str]  # of the coefficients that belong to no column
    suffixes: Sequence[str] = ("",)  # of each column's own

    def names(self, columns: Sequence[str]) -> list[str]:
        return [*self.leading, *(name + suffix for name in columns for suffix in self.suffixes)]

    def places(self, columns: Array) -> Array:
        """Among the names of all the design's columns. `columns` has one for each slope."""
        start, width = len(self.leading), len(self.suffixes)
        slopes = start + columns * width + np.arange(len(columns)) % width
        return np.concatenate([np.arange(start), slopes])
