"""A user's depth: any function of (points, reference) that gives one depth a point."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from dask_evalue.arrays import Array

# The cut levels off as the dimension grows, and simulating it gets dear and noisy.
_LARGEST_SIMULATION = 20


@dataclass(frozen=True)
class Custom:
    function: Callable[[Array, Array], Array]
    _cuts: dict[int, float] = field(default_factory=dict, compare=False)
    affine_invariant = False

    @property
    def name(self) -> str:
        return f"custom ({getattr(self.function, '__name__', type(self.function).__name__)})"

    def prepare(self, points: Array, reference: Array, seed: int) -> "_Recomputed":
        return _Recomputed(self.function, points, reference)

    def cut(self, dimension: int) -> float:
        dimension = min(dimension, _LARGEST_SIMULATION)
        if dimension not in self._cuts:
            self._cuts[dimension] = self._simulate_cut(dimension)
        return self._cuts[dimension]

    def _simulate_cut(self, dimension: int) -> float:
        points, reference = np.random.default_rng(0).normal(size=(2, 2000, dimension))
        cloud = self.prepare(points, reference, 0)
        with_term, axis = cloud.depths().mean(), np.eye(1, dimension)

        def gain(cut: float) -> float:
            sides = [cloud.moved(points[:, :1] + side, axis).mean() for side in (cut, -cut)]
            return float(np.mean(sides) - with_term)

        if not gain(0) > 0 > gain(4):
            raise ValueError(
                f"A depth must fall from a cloud's centre outward, but {self.name} does not in "
                f"{dimension} dimensions. Return larger values for more central points."
            )
        return optimize.brentq(gain, 0, 4, xtol=0.005)


@dataclass(frozen=True)
class _Recomputed:
    function: Callable[[Array, Array], Array]
    points: Array
    reference: Array

    def depths(self) -> Array:
        return self._call(self.points)

    def moved(self, amounts: Array, directions: Array) -> Array:
        return self._call(self.points - amounts @ directions)

    def _call(self, points: Array) -> Array:
        depths = np.asarray(self.function(points, self.reference), dtype=float)
        if depths.shape != (len(points),) or not np.isfinite(depths).all():
            raise ValueError(
                f"depth(points, reference) must return one finite number for each of the "
                f"{len(points)} points, but gave shape {depths.shape} with "
                f"{np.sum(~np.isfinite(depths))} values that are not finite."
            )
        return depths
