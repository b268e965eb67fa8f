"""Choose the edges of an archive's blocks: near a given size, and along its stored chunks."""

import itertools
import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

Lengths = dict[Hashable, int]


def plan(
    variables: Sequence[xr.Variable], sizes: Lengths, rows: int, whole: Collection[Hashable] = ()
) -> dict[Hashable, tuple[int, ...]]:
    """The lengths of the blocks along each dimension. Those in `whole` are never cut."""
    free = [dim for dim in sizes if dim not in whole]
    rank = max((variable.ndim for variable in variables), default=0)
    # Variables on fewer dimensions are small, so reading their chunks twice costs little.
    large = [variable for variable in variables if variable.ndim == rank]
    stored = [_chunk_shape(variable) for variable in large]
    block = {
        dim: max(size, 1) if dim in whole else _unit([c.get(dim, 1) for c in stored], size)
        for dim, size in sizes.items()
    }

    # Cutting through a chunk means decoding it again, so a block may first run over its size.
    slack = 4 if whole else 2
    while math.prod(block.values()) > slack * rows and any(block[dim] > 1 for dim in free):
        halved = [block | {dim: -(-block[dim] // 2)} for dim in free if block[dim] > 1]
        block = min(halved, key=lambda smaller: _rereads(stored, smaller))

    # Growing along the axis stored last makes reads contiguous.
    storage_order = dict.fromkeys([*(reversed(large[0].dims) if large else ()), *reversed(free)])
    for dim in filter(free.__contains__, storage_order):
        times = max(1, rows // math.prod(block.values()))
        block[dim] = max(1, min(sizes[dim], block[dim] * times))
    return {dim: _lengths(large, dim, sizes[dim], block[dim]) for dim in sizes}


def _chunk_shape(variable: xr.Variable) -> Lengths:
    chunks = variable.chunksizes or variable.encoding.get("preferred_chunks", {})
    return {
        dim: max(1, min(size, int(np.max(chunks.get(dim, 1)))))
        for dim, size in variable.sizes.items()
    }


def _unit(chunks: Sequence[int], size: int) -> int:
    """A length that cuts no variable's chunks if that is not much longer, else the longest."""
    common, longest = min(math.lcm(*chunks), max(size, 1)), max(chunks, default=1)
    return common if common <= 4 * longest else longest


def rereads(
    variables: Sequence[xr.Variable],
    chunks: Mapping[Hashable, tuple[int, ...]],
    whole: Collection[Hashable],
) -> float:
    """How often such blocks would decode the worst large variable that is cut along `whole`."""
    block = {dim: max(*lengths, 1) for dim, lengths in chunks.items()}
    large = [_chunk_shape(v) for v in variables if set(v.dims) == set(block)]
    cut = [own for own in large if any(own[dim] < block[dim] for dim in whole)]
    return max((_rereads([own], block) for own in cut), default=1)


def _rereads(stored: Sequence[Mapping[Hashable, int]], block: Lengths) -> float:
    """How many times blocks of this shape decode each stored value, summed over variables."""
    return sum(math.prod(max(1, n / block[dim]) for dim, n in chunk.items()) for chunk in stored)


def _lengths(
    variables: Sequence[xr.Variable], dim: Hashable, size: int, target: int
) -> tuple[int, ...]:
    """Runs of at most `target`, made of whole chunks or of equal shares of one."""
    if size <= target:
        return (size,)
    holders = [variable for variable in variables if dim in variable.dims]
    lead = max(holders, key=lambda variable: _chunk_shape(variable)[dim], default=None)
    if lead is None:
        return _regular(size, target)
    chunks = lead.chunksizes.get(dim) or _regular(size, max(target, _chunk_shape(lead)[dim]))
    lengths: list[int] = []
    for chunk in filter(None, chunks):
        if lengths and lengths[-1] + chunk <= target:
            lengths[-1] += chunk
        else:
            lengths += _regular(chunk, math.ceil(chunk / math.ceil(chunk / target)))
    return tuple(lengths)


def _regular(size: int, length: int) -> tuple[int, ...]:
    full, rest = divmod(size, length)
    return (length,) * full + ((rest,) if rest else ())


def spans_of(lengths: Sequence[int]) -> Iterator[slice]:
    return itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(lengths)]))
