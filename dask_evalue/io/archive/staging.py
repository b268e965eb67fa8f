"""Uncompressed copies of a variable's slabs, from which any box is cheap to read.

An archive that is appended to has a little of every station in each chunk, so a task for some
stations would decode them all. Dask's own rechunking holds more than a small worker has room for.
"""

import socket
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Slab:
    path: Path
    box: tuple[slice, ...]

    def write(self, dtype: np.dtype, order: list[int], values: np.ndarray) -> None:
        """A task that runs again must not cut short a file that is being read."""
        self.path.parent.mkdir(mode=0o700, exist_ok=True)
        draft = self.path.with_suffix(f".{uuid.uuid4().hex}")
        np.ascontiguousarray(values.transpose(order), dtype).tofile(draft)
        draft.replace(self.path)

    def read(self, dtype: np.dtype, part: tuple[slice, ...]) -> np.ndarray:
        """One read, from the part's first value to its last. Mapping the file costs far more."""
        strides: list[int] = []
        stride, first, length = dtype.itemsize, 0, dtype.itemsize
        for own, whole in zip(part[::-1], self.box[::-1], strict=True):
            first, length = first + own.start * stride, length + (own.stop - own.start - 1) * stride
            strides, stride = [stride, *strides], stride * (whole.stop - whole.start)
        try:
            with open(self.path, "rb") as file:
                file.seek(first)
                stored = file.read(length)
        except FileNotFoundError:
            raise FileNotFoundError(
                f"Data that are chunked by time pass through a folder that every node must see, "
                f"but {socket.gethostname()} lacks {self.path}. Set evalue.scratch in Dask's "
                "configuration to a shared one."
            ) from None
        return np.ndarray([own.stop - own.start for own in part], dtype, stored, strides=strides)


@dataclass(frozen=True)
class Staged:
    slabs: Sequence[Slab]
    dtype: np.dtype
    order: list[int]  # the variable's own axis, for each of the slabs'

    def read(self, spans: Sequence[slice], _: Any) -> np.ndarray:
        sizes = [span.stop for span in self.slabs[-1].box]
        box = [spans[axis].indices(size)[:2] for axis, size in zip(self.order, sizes, strict=True)]
        values = np.empty([stop - start for start, stop in box], self.dtype)
        for slab in self.slabs:
            within = [(span.start, span.stop) for span in slab.box]
            shared = [(max(a, c), min(b, d)) for (a, b), (c, d) in zip(box, within, strict=True)]
            if all(start < stop for start, stop in shared):
                values[_relative(shared, box)] = slab.read(self.dtype, _relative(shared, within))
        return values.transpose(np.argsort(self.order))


def _relative(part: list[tuple[int, int]], whole: list[tuple[int, int]]) -> tuple[slice, ...]:
    return tuple(slice(a - zero, b - zero) for (a, b), (zero, _) in zip(part, whole, strict=True))
