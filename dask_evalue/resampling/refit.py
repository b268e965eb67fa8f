"""Replicates that really minimise the weighted loss: Newton's method on a batch at a time."""

from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block
from dask_evalue.models.linear import Linear
from dask_evalue.models.newton import MAX_PASSES
from dask_evalue.models.protocol import Estimate
from dask_evalue.resampling.streams import gamma_weights, unit_keys

_VALUES_AT_ONCE = 2**19


@dataclass(frozen=True)
class Reweighting:
    """Gamma weights of mean 1 and the given variance. With none, all weights are 1."""

    variance: float
    seed: int
    purpose: str = "weights"

    def __call__(self, units: Array, replicates: range) -> Array:
        if not self.variance:
            return np.ones((len(units), len(replicates)))
        draws = gamma_weights(unit_keys(units, self.seed, self.purpose), replicates, self.variance)
        return np.maximum(1 + np.sqrt(self.variance) * draws, 0)


class Descent:
    """A batch of fits. Until `finished`: merge `sums` over the rows, `solve`, then `advance`.

    A robust scale and a mixed model's variances stay at the full fit's values.
    """

    def __init__(self, full: Estimate, weights: Reweighting, replicates: range) -> None:
        self.full, self.weights, self.replicates = full, weights, replicates
        self.thetas = np.tile(full.theta, (len(replicates), 1))
        self.accepted, self.losses = self.thetas, np.full(len(replicates), np.inf)
        self.converged, self.passes = np.zeros(len(replicates), dtype=bool), 0

    @property
    def finished(self) -> bool:
        return bool(self.converged.all()) or self.passes >= MAX_PASSES // 2

    def sums(self, block: Block) -> tuple[Array, Array, Array]:
        """Losses, gradients, and the Hessians' upper triangles."""
        view, (count, size) = self.full.view(block), self.thetas.shape
        i, j = np.triu_indices(size)
        losses, gradients = np.zeros(count), np.zeros((count, size))
        hessians = np.zeros((count, len(i)))
        step = max(16, _VALUES_AT_ONCE // max(count, len(i)))
        for tile in (view.take(slice(row, row + step)) for row in range(0, len(view), step)):
            weights = tile.weighted(self.weights(tile.units, self.replicates))
            eta = tile.X @ self.thetas.T + (0 if tile.offset is None else tile.offset[:, None])
            with np.errstate(all="ignore"):
                terms = self.full.model.derivatives(np.repeat(tile.y, count), eta.ravel())
                loss, score, curvature = (weights * term.reshape(eta.shape) for term in terms[:3])
                losses += loss.sum(axis=0)
                gradients += score.T @ tile.X
                hessians += np.maximum(curvature, 0).T @ (tile.X[:, i] * tile.X[:, j])
        return losses, gradients, hessians

    def solve(self, sums: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """The losses, and the Newton steps."""
        losses, gradients, triangles = sums
        finite = np.isfinite(losses) & np.isfinite(triangles).all(axis=1)
        i, j = np.triu_indices(gradients.shape[1])
        hessians = np.empty(gradients.shape + gradients.shape[1:])
        hessians[:, i, j] = hessians[:, j, i] = np.where(finite[:, None], triangles, 0)
        # Weights near zero can leave a rare column with no rows. It then stays where it is.
        hessians += 1e-12 * self.full.root.T @ self.full.root
        steps = np.linalg.solve(hessians, np.where(finite[:, None], gradients, 0)[:, :, None])
        return np.where(finite, losses, np.nan), steps[:, :, 0]

    def advance(self, losses: Array, steps: Array) -> None:
        self.passes += 1
        better = losses <= self.losses + 1e-10 * abs(self.losses)
        self.accepted = np.where(better[:, None], self.thetas, self.accepted)
        self.losses = np.where(better, losses, self.losses)
        halfway = (self.thetas + self.accepted) / 2
        self.thetas = np.where(better[:, None], self.thetas + steps, halfway)
        small = np.sum((steps @ self.full.root.T) ** 2, axis=1) <= 1e-10 * self.full.dispersion
        self.converged = better & (small | (type(self.full.model) is Linear))
