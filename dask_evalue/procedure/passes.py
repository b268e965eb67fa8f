"""What a selection asks of whatever holds the rows and runs the tasks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from dask_evalue.arrays import Array
from dask_evalue.block import Block, Rows
from dask_evalue.design.summary import DataSummary, Range
from dask_evalue.resampling.blb import Sampler

Sums = Callable[[Block], Any]
View = Callable[[Block], Block]


@dataclass(frozen=True)
class Job:
    name: str
    sums: Sums
    finish: Callable[[Any], Any] | None = None  # applied to the total before it leaves the cluster
    n_subsets: int = 0  # if any, the total is a pair whose second part holds them
    n_slices: int = 1  # tasks among which a block's rows are shared, in a pass after the first
    bulky: bool = False


class Tasks(Protocol):
    """Work that reads no rows. `seconds` is its rough cost on one core."""

    def map(self, stage: str, function: Callable[..., Any], jobs: Sequence[tuple]) -> list[Any]: ...

    def split(self, seconds: float, tasks_already: int = 1) -> int: ...

    def slices(self, seconds: float, n_tasks: int) -> int: ...


class Subsets(Protocol):
    def map(self, stage: str, function: Callable[[int, Block | None], Any]) -> list[Any]: ...


class Passes(Rows, Protocol):
    @property
    def runner(self) -> Tasks: ...

    @property
    def lengths(self) -> Sequence[int] | None:
        """Of the blocks as given, if that is known without a pass."""

    @property
    def n_blocks(self) -> int: ...

    @property
    def small(self) -> bool:
        """Whether the rows stay in memory, so that one more pass reads nothing."""

    @property
    def summary(self) -> DataSummary:
        """What the first pass found."""

    def ranges(self) -> Range:
        """Of all the design's columns, after the first pass."""

    def count(self) -> int:
        """The rows as given, complete or not."""

    def through(self, view: View) -> "Passes": ...

    def columns(self, columns: Array) -> "Passes":
        """The same rows with only these columns of the design, which must be sorted."""

    def totals(self, stage: str, jobs: Sequence[Job]) -> list[Any]:
        """Several totals for one pass."""

    def gather(self, stage: str, sampler: Sampler, sums: Sums = len) -> tuple[Any, Subsets]:
        """`total`, while also collecting the sampler's subsets."""

    def by_tile(
        self,
        stage: str,
        beside: Array,
        sums: Callable[[Array, Block, Array], Any],
        finish: Callable[[Any], Any],
        per_column: Array,
    ) -> list[Any]:
        """For each tile of columns, `finish` of the total of `sums`.

        `sums` gets the tile's part of `per_column`, a block with the columns `beside`, and the
        tile's columns on the same rows.
        """


def both(first: Sums, second: Sums, block: Block) -> tuple[Any, Any]:
    """Two sums for one reading of the block."""
    return first(block), second(block)
