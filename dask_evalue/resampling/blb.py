"""The bag of little bootstraps: which units fall into which subset."""

from dataclasses import dataclass

import numpy as np

from dask_evalue.block import Block
from dask_evalue.resampling.protocol import check_count, subset_size
from dask_evalue.resampling.streams import uniform, unit_keys

_DEFAULT_COUNT = 8


@dataclass(frozen=True)
class BLB:
    """The bag of little bootstraps. Subsets give the spread, and all the data the centre.

    Parameters
    ----------
    size : int
        Units in a subset. By default n^0.7, up to 16,000.
    count : int
        How many subsets. By default 8.

    Examples
    --------
    >>> de.select("rain ~ .", data, bootstrap=de.BLB(size=100, count=4)).selected
    ['enso']
    """

    size: int | None = None
    count: int | None = None
    name = "blb"

    def __post_init__(self) -> None:
        check_count(self.size, "size")
        check_count(self.count, "count")

    def sampler(self, n_units: int, n_columns: int, seed: int) -> "Sampler":
        share = subset_size(self.size, n_units, n_columns, "BLB") / n_units
        return Sampler(share, self.count or _DEFAULT_COUNT, seed)


@dataclass(frozen=True)
class Sampler:
    """Subsets are disjoint for as long as the units last; then the units are dealt again."""

    share: float
    count: int
    seed: int

    def __call__(self, block: Block) -> tuple[list[Block], ...]:
        """Each subset's rows, in a list, so that merging copies none."""
        per_deal = int(1 / self.share)
        subsets: list[list[Block]] = []
        for deal in range(-(-self.count // per_deal)):
            wanted = min(per_deal, self.count - len(subsets))
            lots = uniform(unit_keys(block.units, self.seed, f"deal {deal}"))
            drawn = np.flatnonzero(lots < wanted * self.share)
            hands = (lots[drawn] / self.share).astype(int)
            members = (drawn[hands == hand] for hand in range(wanted))
            subsets += [[block.take(rows)] if len(rows) else [] for rows in members]
        return tuple(subsets)
