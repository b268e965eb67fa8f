"""A design: what its columns are, and lazy blocks of its rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block
from dask_evalue.design.summary import DataSummary, Range
from dask_evalue.io.axes import Axes
from dask_evalue.io.table import Partitions, Piece, Scan

GROUPS = "\0groups"  # the key of `groups=` among a summary's labels


@dataclass(frozen=True)
class Layout:
    """The fixed effects. The intercept is not among the terms or the columns."""

    response: str
    intercept: bool
    terms: Sequence[str]
    columns: Sequence[str]
    owners: Array  # the term of each column
    parents: Sequence[frozenset[int]]  # of each term: its main effects and lower interactions
    single: Array  # by column, as in `Column`
    step: Array
    sets: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of terms, as declared
    levels: list[Any] | None = None  # of a response that came as an array of their numbers


class Builder(Protocol):
    """Turns a piece into a block. It is sent to the workers, so it holds no rows."""

    def __call__(self, piece: Piece, start: int, summary: DataSummary | None) -> Block:
        """`start` is the position of the first row. Findings are written into `summary`."""

    def knowing(self, summary: DataSummary) -> "Builder":
        """A builder for later passes, which may skip the checks that found nothing."""


class Design(Protocol):
    @property
    def layout(self) -> Layout: ...

    @property
    def axes(self) -> Axes: ...

    @property
    def tiles(self) -> Sequence[Array]:
        """Groups of columns that can be read on their own. Most designs have only one."""

    def source(self, columns: Array | None = None) -> tuple[Partitions, Builder]:
        """The pieces and their builder, for all columns or, given several tiles, for some."""

    def lengths(self, scan: Scan) -> Sequence[int]:
        """The rows in each partition, counted if they are not known."""

    def ranges(self, summary: DataSummary) -> Range:
        """Of all the columns."""

    def doubts(self, summary: DataSummary) -> list[str]:
        """Warnings about the values that the first pass saw."""


def finish(block: Block, names: Sequence[str], response: str, summary: DataSummary | None) -> Block:
    """Leave out rows of zero weight. In the first pass, also note ranges and faults.

    `names` has the term of each column. Faulty rows go too, so that the pass can end and count.
    """
    keep = None if block.weights is None else block.weights > 0
    if summary is None:
        return block if keep is None or keep.all() else block.take(keep)
    ranges = summary.columns if summary.columns is not None else Range.of(block.X)
    others = {response: block.y, "weights": block.weights, "offset": block.offset}
    faults = [(names[j], block.X[:, j]) for j in np.flatnonzero(~ranges.finite).tolist()]
    faults += [(name, values) for name, values in others.items() if values is not None]
    faults += [("a random slope", factor.Z.sum(axis=1)) for factor in block.random]
    bad: dict[str, Array] = {}
    for name, values in faults:
        if not (finite := np.isfinite(values)).all():
            bad[name] = bad.get(name, False) | ~finite
            keep = finite if keep is None else keep & finite
    for name, rows in bad.items():
        summary.count(summary.infinite, name, rows)
    if block.weights is not None:
        summary.negative_weights = int(np.sum(block.weights < 0))
        summary.count(summary.missing, "zero weight", block.weights == 0)
    if keep is not None and not keep.all():
        summary.n_dropped += int(np.sum(~keep))
        block = block.take(keep)
        ranges = Range.of(block.X)
    summary.log_weights = 0.0 if block.weights is None else float(np.log(block.weights).sum())
    summary.n_between = int(np.count_nonzero((block.y > 0) & (block.y < 1)))
    summary.n_rows, summary.columns = len(block), ranges
    summary.response, summary.target = Range.of(block.y[:, None]), Range.of(block.target[:, None])
    return block
