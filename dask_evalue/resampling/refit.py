"""Replicates that really minimise the weighted loss: Newton's method on a batch at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block
from dask_evalue.models.linear import Linear
from dask_evalue.models.newton import Trial, descend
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


@dataclass(frozen=True)
class Batch:
    """Some replicates, each at its own θ. A robust scale and a mixed model's variances are held."""

    full: Estimate
    weights: Reweighting
    replicates: range
    thetas: Array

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


def refit_replicates(
    full: Estimate,
    weights: Reweighting,
    batches: Sequence[range],
    solve: Callable[[list[Batch]], Sequence[tuple[Array, Array]]],
) -> tuple[Array, Array]:
    """Each replicate's θ, and whether it converged. `solve` is one pass for all its batches."""
    start = np.tile(full.theta, (batches[-1].stop, 1))
    losses, steps, done = np.zeros(len(start)), np.zeros_like(start), np.zeros(len(start), bool)

    def attempt(thetas: Array) -> Trial:
        active = [Batch(full, weights, b, thetas[b]) for b in batches if not done[b].all()]
        steps[:] = 0
        for batch, solved in zip(active, solve(active), strict=True):
            losses[batch.replicates], steps[batch.replicates] = solved
        small = np.sum((steps @ full.root.T) ** 2, axis=1) <= 1e-10 * full.dispersion
        done[:] = np.isfinite(losses) & (small | (type(full.model) is Linear))
        return Trial(losses, steps, done)

    thetas, last = descend(attempt, start, start)
    return thetas, np.asarray(last.finished)
