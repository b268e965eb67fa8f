"""The covariance that correlated means of residuals give the scores.

With few units a sandwich is too noisy, so the means get a model: a share of their variance decays
with distance, and the rest is white. Rather than take the best range and share, the covariance is
averaged over a grid of them by restricted likelihood, and their spread costs degrees of freedom.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial.distance import pdist, squareform

from dask_evalue.arrays import Array

_N_RANGES = 10
_SHARES = np.array([0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 0.97, 0.999])


@dataclass(frozen=True)
class Part:
    """One independent share of the scores' covariance, in whitened coordinates."""

    covariance: Array
    freedom: Array  # of each coefficient's variance
    if_white: "Part | None" = None  # the same, were its units uncorrelated
    evidence: float | None = None  # the Bayes factor for correlation, if any can be sought
    range: float = 0.0


@dataclass(frozen=True)
class Means:
    """Sums over the rows of each unit, in whitened coordinates."""

    positions: Array  # by unit and axis
    weight: Array
    residual: Array
    X: Array
    influence: Array
    dispersion: float

    def part(self, loadings: Array, contrasts: Array) -> Part:
        """The covariance of `loadings`' @ means. `contrasts` has a column for each coefficient."""
        means = self.residual / self.weight
        white = self.dispersion / self.weight
        spread = np.sqrt(white + np.maximum(np.mean(means**2 - white), 0))
        fixed = self._absorbed(spread)
        freedom = len(means) - fixed.shape[1]
        if freedom < 1:  # the fit has left nothing to measure, beyond what rows imply
            scaled = loadings * np.sqrt(white)[:, None]
            return Part(scaled.T @ scaled, np.zeros(contrasts.shape[1]))

        z = means / spread
        z -= fixed @ (z @ fixed)
        ranges, axes, spectra, prior = _candidates(self.positions.tobytes(), len(means))
        log_likelihood, scale = _fit(axes @ np.column_stack([fixed, z]), spectra, z @ z)
        ratios = np.exp(np.minimum(log_likelihood - log_likelihood.max(), 0))
        posterior = prior * ratios / np.sum(prior * ratios)

        scaled = loadings * spread[:, None]
        rotated = axes @ scaled
        weights = np.einsum("rs,rsu->ru", posterior * scale, spectra)
        flat = (rotated * np.sqrt(weights)[:, :, None]).reshape(-1, scaled.shape[1])
        covariance = flat.T @ flat
        variances = spectra @ (rotated @ contrasts) ** 2 * scale[:, :, None]
        mean = np.einsum("rs,rsk->k", posterior, variances)
        scatter = np.einsum("rs,rsk->k", posterior, (variances - mean) ** 2)
        # An inverse chi-squared on ν degrees has a squared coefficient of variation of 2 / (ν - 4).
        shape = scatter / np.maximum(4 * scatter + 2 * mean**2, 1e-300)
        correlated = posterior[:, 1:].sum(axis=1)
        return Part(
            covariance,
            1 / (shape + 1 / freedom),
            Part(scaled.T @ scaled * scale[0, 0], np.full(len(shape), float(freedom))),
            float(correlated.sum() / max(posterior[:, 0].sum(), 1e-12))
            if len(ranges) > 1
            else None,
            float(np.exp(correlated @ np.log(ranges) / max(correlated.sum(), 1e-300))),
        )

    def _absorbed(self, spread: Array) -> Array:
        """Orthonormal patterns of the means that the fit took out, as many as its leverage here."""
        centres = self.X / self.weight[:, None]
        hat = self.influence.T @ centres
        leverages, directions = np.linalg.eigh((hat + hat.T) / 2)
        count = int(np.ceil(np.clip(leverages, 0, 1).sum() - 1e-6))
        patterns = np.column_stack([np.ones(len(spread)), centres @ directions[:, ::-1][:, :count]])
        patterns /= spread[:, None]
        patterns /= np.maximum(np.linalg.norm(patterns, axis=0), 1e-300)
        basis, sizes, _ = np.linalg.svd(patterns, full_matrices=False)
        return basis[:, sizes > 1e-6]


def _fit(columns: Array, spectra: Array, observed: float) -> tuple[Array, Array]:
    """By range and share, the restricted log likelihood and the scale. The means come last."""
    count, size = columns.shape[1], columns.shape[2] - 1
    grams = columns.transpose(0, 2, 1)[:, None] / spectra[:, :, None] @ columns[:, None]
    inverse = np.linalg.inv(grams[..., :-1, :-1])
    shift = np.einsum("rsij,rsj->rsi", inverse, grams[..., -1, :-1])
    rss = np.maximum(grams[..., -1, -1] - np.vecdot(shift, grams[..., -1, :-1]), 1e-200)
    criterion = np.log(spectra).sum(-1) - np.linalg.slogdet(inverse)[1]
    criterion += (count - size) * np.log(rss)
    # Means that are smoother than the model get too small a scale from its likelihood, so the
    # scale must also account for the residuals' plain sum of squares.
    expected = np.maximum(count - np.trace(inverse, axis1=2, axis2=3), 1e-9)
    plain = (observed + np.vecdot(shift, shift)) / expected
    return -criterion / 2, np.maximum(rss / (count - size), plain)


@lru_cache(maxsize=8)  # station after station has the same times
def _candidates(positions: bytes, count: int) -> tuple[Array, Array, Array, Array]:
    """The ranges; each one's eigenvectors, as rows; and by range and share, the eigenvalues and the
    prior. The first share is zero, and has half the prior.
    """
    distances = squareform(pdist(np.frombuffer(positions).reshape(count, -1)))
    if not distances.any() or count < 3:
        return np.ones(1), np.eye(count)[None], np.ones((1, 1, count)), np.ones((1, 1))
    nearest = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))
    ranges = np.geomspace(nearest / 1.5, 2 * distances.max(), _N_RANGES)
    # What even the farthest units share cannot be told from the intercept, so it is left to that.
    decay = np.exp(-distances / ranges[:, None, None])
    shared = decay.min(axis=(1, 2), keepdims=True)
    values, vectors = np.linalg.eigh((decay - shared) / (1 - shared))
    values = np.maximum(values, 0)
    shares = np.append(0, _SHARES)[:, None]
    prior = np.tile(np.append(len(_SHARES), np.ones(len(_SHARES))), (_N_RANGES, 1))
    return ranges, vectors.transpose(0, 2, 1).copy(), 1 - shares + shares * values[:, None], prior
