"""The rows that one task works on, and the passes that add them up."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from dask_evalue.arrays import Array, merge, runs

T = TypeVar("T")

_TILE_VALUES = 2**17  # a megabyte: temporaries stay in the processor's cache


class RandomColumns(NamedTuple):
    """One grouping factor of a mixed model: each row's level, and its columns of Z."""

    keys: Array
    Z: Array


@dataclass(frozen=True)
class Block:
    """Complete rows of the design. X has no intercept, and is stored as the user stored it."""

    X: Array
    y: Array
    positions: Array  # in the data as given, which is what identifies a row
    weights: Array | None = None
    offset: Array | None = None
    groups: Array | None = None
    random: tuple[RandomColumns, ...] = ()
    strata: Array | None = None
    time: Array | None = None
    station: Array | None = None
    lat: Array | None = None
    lon: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def units(self) -> Array:
        """The identity of each row's unit of resampling."""
        return self.positions if self.groups is None else self.groups

    @property
    def target(self) -> Array:
        return self.y if self.offset is None else self.y - self.offset

    @property
    def layout(self) -> Literal["C", "F"]:
        """The memory order of X. Copies that keep it are several times faster."""
        return "F" if self.X.strides[0] < self.X.strides[1] else "C"

    def weighted(self, values: Array) -> Array:
        """Rows of `values`, times their weights."""
        return values if self.weights is None else (values.T * self.weights).T

    def take(self, rows: Array | slice) -> "Block":
        return self._combine(lambda values: values[rows], self)

    def merge(self, *others: "Block") -> "Block":
        return self._combine(lambda *parts: np.concatenate(parts), self, *others)

    def with_columns(self, columns: Array) -> "Block":
        return replace(self, X=self.X[:, columns])

    def tiles(self) -> Iterator["Block"]:
        width = self.X.shape[1]
        size = max(_TILE_VALUES // max(width, 8), 4 * width)
        if 0 < len(self) <= size:
            yield self
        else:
            yield from (self.take(slice(row, row + size)) for row in range(0, len(self), size))

    @staticmethod
    def _combine(function: Callable[..., Array], *blocks: "Block") -> "Block":
        fields: dict[str, Any] = {
            name: function(*(getattr(block, name) for block in blocks))
            for name, values in vars(blocks[0]).items()
            if values is not None and name != "random"
        }
        random = tuple(
            RandomColumns(*map(function, *factor))
            for factor in zip(*(block.random for block in blocks), strict=True)
        )
        return Block(**fields, random=random)


def by_tile(sums: Callable[[Block], T], block: Block) -> T | None:
    """`sums` of a block, taken a tile at a time."""
    total = None
    for tile in block.tiles():
        total = merge(total, sums(tile))
    return total


class Rows(Protocol):
    """All the blocks, wherever they are."""

    def total(self, stage: str, sums: Callable[[Block], Any], bulky: bool = False) -> Any:
        """One pass: `sums` of every block that has rows, merged. Sums by group are `bulky`."""


@dataclass(frozen=True)
class OneBlock:
    """Rows that are already at hand."""

    block: Block

    def total(self, stage: str, sums: Callable[[Block], Any], bulky: bool = False) -> Any:
        return sums(self.block)


@dataclass(frozen=True)
class GroupSums:
    """Sums by label. Groups may span blocks and come in any order."""

    keys: Array  # sorted
    values: Array

    @classmethod
    def of(cls, keys: Array, values: Array) -> "GroupSums":
        starts = runs(keys)[0]
        if 8 * len(starts) < len(keys):  # over short runs, a sparse product is faster
            keys, values = keys[starts], np.add.reduceat(values, starts)
        if (keys[1:] > keys[:-1]).all():
            return cls(keys, values)
        unique, total = adder(keys)
        flat = total @ values.reshape(len(keys), -1)
        return cls(unique, flat.reshape(len(unique), *values.shape[1:]))

    def merge(self, other: "GroupSums") -> "GroupSums":
        if np.array_equal(self.keys, other.keys):
            return GroupSums(self.keys, self.values + other.values)
        keys = np.concatenate([self.keys, other.keys])
        if (keys[1:] > keys[:-1]).all():
            return GroupSums(keys, np.concatenate([self.values, other.values]))
        keys = distinct(keys)
        values = np.zeros((len(keys), *self.values.shape[1:]))
        values[np.searchsorted(keys, self.keys)] = self.values
        where = np.searchsorted(keys, other.keys)
        for start in range(0, len(where), 2**14):  # a fancy += would copy all the values
            part = slice(start, start + 2**14)
            values[where[part]] += other.values[part]
        return GroupSums(keys, values)


def distinct(keys: Array) -> Array:
    """The sorted distinct keys. `np.unique` hashes integers, which is many times slower."""
    if (keys[1:] < keys[:-1]).any():
        keys = np.sort(keys)
    return np.concatenate([keys[:1], keys[1:][keys[1:] != keys[:-1]]])


def adder(keys: Array) -> tuple[Array, Any]:
    """The sorted distinct keys, and the sparse matrix that adds up the rows of each."""
    narrow = (
        len(keys) > 256 and keys.dtype.kind == "i" and int(keys.max()) - int(keys.min()) < 2**16
    )
    order = np.argsort(
        (keys - keys.min()).astype(np.uint16) if narrow else keys, kind="stable"
    )  # radix
    ordered = keys[order]
    starts = np.flatnonzero(np.diff(ordered, prepend=ordered[:1] - 1))
    layout = (np.ones(len(keys)), order, np.append(starts, len(keys)))
    return ordered[starts], sparse.csr_array(layout, shape=(len(starts), len(keys)))
