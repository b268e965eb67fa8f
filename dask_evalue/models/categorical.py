"""What multinomial and ordinal models share: a response whose values are levels."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block, Rows
from dask_evalue.errors import DataError, listing
from dask_evalue.models.stacked import Stacked


@dataclass(frozen=True)
class Categorical(Stacked):
    """y is the number of a row's level."""

    levels: tuple[str, ...] = ()
    can_separate = True
    ordered = False

    def with_levels(self, levels: list[Any]) -> Self:
        if len(levels) < 2:
            raise DataError(f"The response must have two levels or more, not {listing(levels)}.")
        return replace(self, levels=tuple(map(str, levels)))

    def shares(self, rows: Rows) -> Array:
        totals = rows.total("start", partial(_totals, len(self.levels)))
        if empty := [level for level, total in zip(self.levels, totals, strict=True) if not total]:
            raise DataError(
                f"Every category needs a row, but {listing(empty)} has none here. Merge it with "
                "another."
            )
        return totals / totals.sum()


def _totals(count: int, block: Block) -> Array:
    return np.bincount(block.y.astype(int), block.weights, count)
