"""M-estimation with statsmodels' norms, scaled by the median absolute residual."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from dask_evalue.arrays import Array
from dask_evalue.block import Block, Rows, by_tile
from dask_evalue.errors import DataError
from dask_evalue.models.basis import Basis
from dask_evalue.models.linear import Linear
from dask_evalue.models.newton import TOLERANCE, Slope, Trial, descend
from dask_evalue.models.protocol import Derivatives, Estimate

_QUARTILE = float(special.ndtri(0.75))
_HALF_BINS = 4096


@dataclass(frozen=True)
class Robust(Linear):
    norm: Any
    scale: float = 1.0

    @property
    def name(self) -> str:
        return f"robust ({type(self.norm).__name__})"

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        z = (y - eta) / self.scale
        return Derivatives(
            self.scale**2 * self.norm.rho(z),
            self.scale * self.norm.psi(z),
            np.asarray(self.norm.psi_deriv(z), dtype=float),
            np.asarray(self.norm.weights(z), dtype=float),
        )

    def fit(self, rows: Rows, basis: Basis, near: Estimate | None = None) -> Estimate:
        """Update θ and the scale together: by reweighting at first, then by Newton's steps."""
        start = near or Linear().fit(rows, basis)
        theta = start.one_step(basis)
        smallest = 1e-12 * np.sqrt((basis.rss + basis.effects @ basis.effects) / basis.weight)
        scale = getattr(start.model, "scale", max(np.sqrt(basis.rss / basis.weight), smallest))
        shifts = [np.inf]  # of the fitted values at each step, in scales

        def attempt(theta: Array) -> Trial:
            """Losses at two scales cannot be compared, so every step counts as good."""
            nonlocal scale
            model = replace(self, scale=scale)
            sums = partial(by_tile, partial(model._sums, basis, theta))
            slope, histogram = rows.total("newton", sums)
            root, cautious = slope.root(), slope.root(exact=False)
            if root is None or cautious is None:
                return Trial(0.0, 0 * theta, True)
            dispersion = slope.pearson / (basis.count - basis.size)
            step = slope.step(root if shifts[-1] < min([0.05, *shifts[-2:-1]]) else cautious)
            scale = max(_median(*histogram) / _QUARTILE, smallest)
            small = step @ slope.gradient <= TOLERANCE * dispersion or scale == smallest
            done = bool(small and abs(scale / model.scale - 1) < 1e-9)
            moved = np.linalg.norm(basis.working_root @ step) / np.sqrt(basis.weight)
            first = len(shifts) == 1  # that pass only finds the scale
            shifts.append(np.inf if first else moved / scale)
            estimate = Estimate(model, basis, theta, root, slope.loss, dispersion, done)
            return Trial(0.0, step * (not first), done, estimate)

        if (estimate := descend(attempt, theta, theta)[1].estimate) is None:
            raise DataError(f"The {self.name} fit gives no row any weight. Use family='huber'.")
        return estimate

    def _sums(self, basis: Basis, theta: Array, block: Block) -> tuple[Slope, tuple[Array, Array]]:
        """The slope, and a histogram of |residual| whose bins narrow toward the last median.

        As the scale settles, the median's bin comes to hold one value, so the median is exact.
        """
        sizes = abs(block.target - basis.transform(block) @ theta)
        gaps = np.log(np.maximum(sizes / (self.scale * _QUARTILE), 1e-20))
        bins = np.clip(150 * np.arcsinh(gaps * 1e10) + _HALF_BINS, 0, 2 * _HALF_BINS).astype(int)
        histogram = (
            np.bincount(bins, block.weights, 2 * _HALF_BINS + 1),
            np.bincount(bins, block.weighted(sizes), 2 * _HALF_BINS + 1),
        )
        return Slope.of(self, basis, theta, block), histogram


def _median(weights: Array, totals: Array) -> float:
    cumulative = np.cumsum(weights)
    middle = np.searchsorted(cumulative, cumulative[-1] / 2 * np.array([1 - 1e-13, 1 + 1e-13]))
    return float(np.mean(totals[middle] / weights[middle]))
