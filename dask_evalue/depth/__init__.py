"""Depth functions: how central a point is in a cloud."""

from collections.abc import Callable

from dask_evalue.arrays import Array
from dask_evalue.depth.custom import Custom
from dask_evalue.depth.halfspace import Halfspace
from dask_evalue.depth.mahalanobis import Mahalanobis
from dask_evalue.depth.marginal import Marginal
from dask_evalue.depth.projection import Projection
from dask_evalue.depth.protocol import Depth

DEPTHS: dict[str, Depth] = {
    "mahalanobis": Mahalanobis(),
    "projection": Projection(),
    "halfspace": Halfspace(),
    "marginal": Marginal(),
}


def find_depth(depth: str | Callable[[Array, Array], Array]) -> Depth:
    return DEPTHS[depth] if isinstance(depth, str) else Custom(depth)
