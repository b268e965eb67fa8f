"""What every source of named columns offers: a schema, and lazy partitions of rows."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

# A partition may hold its rows' positions in the whole table under this key. Without it,
# partitions are taken to be consecutive runs of rows.
POSITION = "\0position"

# A DataFrame, or a dict of 1-d arrays, Categoricals or Series of one length.
Piece = Any

Axis = Literal["time", "latitude", "longitude", "station"]


def clock_key(name: str) -> str:
    """Where a piece may hold the times that a date column's month, hour and so on come from.

    They differ from the column itself for a local clock, or a mean stamped at its interval's end.
    """
    return f"{name}\0clock"


@dataclass(frozen=True)
class Column:
    """What is known of a column without reading it."""

    kind: Literal["number", "text", "date"]
    single: bool = False  # stored as float32, so aliasing is judged at that precision
    step: float = 0.0  # the scale factor of packed integers
    levels: tuple[Any, ...] | None = None  # a declared order of a factor's levels
    in_dot: bool = True  # whether "." in a formula stands for it; false for coordinates
    axis: Axis | None = None  # what it means by the CF conventions
    units: str | None = None
    ordered: bool = False  # `levels` run from least to greatest


@dataclass(frozen=True)
class Partitions:
    """One node for each partition: a `dask.task_spec` Task, or a TaskRef into `graph`.

    A Task is nested inside the task that uses it, so its rows never rest in a worker's store.
    """

    nodes: Sequence[Any]
    graph: Mapping[Any, Any] = field(default_factory=dict)
    lengths: Sequence[int] | None = None  # rows in each partition, if known without reading
    in_memory: bool = False  # the nodes hold the rows themselves
    grid: Mapping[Any, tuple[int, ...]] | None = None  # an archive's blocks, by dimension


class Table(Protocol):
    """A frame, a set of files or an archive."""

    @property
    def columns(self) -> Mapping[str, Column]:
        """The columns, in their stored order."""

    @property
    def stamp(self) -> str | None:
        """A digest of the files' names, sizes and times; None for data that are not files."""

    def partitions(self, names: Sequence[str], labels: Collection[str] = ()) -> Partitions:
        """Nodes that each give a Piece with the columns `names`. Nothing else is read.

        `labels` are those of `names` that serve only as factors or groups, so a mix of numbers
        and words in them is no error.
        """


# One pass: apply a function to every piece, and merge the results in order.
Scan = Callable[[str, Partitions, Callable[[Piece], Any]], Any]


def piece_length(piece: Piece) -> int:
    return len(next(iter(piece.values()))) if isinstance(piece, dict) else len(piece)


def count_rows(partitions: Partitions, scan: Scan) -> Sequence[int]:
    if partitions.lengths is not None:
        return partitions.lengths
    return scan("count", partitions, lambda piece: [piece_length(piece)])
