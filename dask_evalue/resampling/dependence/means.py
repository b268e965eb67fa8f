"""The covariance that correlated means of residuals give the scores.

With few units a sandwich is too noisy, so the means get a model: a share of their variance decays
with distance, and the rest is white. Rather than take the best range and share, the covariance is
averaged over a grid of them by restricted likelihood, and their spread costs degrees of freedom.

Any leading axes are those of a batch of separate data sets.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial.distance import pdist, squareform

from dask_evalue.arrays import Array, along, invert_small
from dask_evalue.resampling.dependence.parts import Part

MOST_UNITS = 128  # along either axis
_N_RANGES = 10
_SHARES = np.array([0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 0.97, 0.999])


class Correlations(NamedTuple):
    """The grid of models, in families that share their eigenvectors. The first model is white."""

    axes: Array  # by family, eigenvector and unit
    spectra: Array  # by family, model and eigenvector
    prior: Array  # by family and model, as are the next
    ranges: Array  # zero for white noise


@dataclass(frozen=True)
class Means:
    """Sums over the rows of each unit, in whitened coordinates."""

    models: Correlations
    weight: Array
    residual: Array
    X: Array
    influence: Array
    dispersion: float | Array

    def part(self, loadings: Array, contrasts: Array) -> Part:
        """The covariance of `loadings`' @ means. `contrasts` has a column for each coefficient."""
        means = self.residual / self.weight
        white = np.expand_dims(self.dispersion, -1) / self.weight
        spread = np.sqrt(white + np.maximum(np.mean(means**2 - white, -1, keepdims=True), 0))
        fixed = self._absorbed(spread)
        freedom = means.shape[-1] - fixed.any(axis=-1).sum(axis=-1, keepdims=True)
        if (freedom < 1).all():  # the fit has left nothing to measure, beyond what rows imply
            scaled = loadings * np.sqrt(white)[..., None]
            return Part(scaled.mT @ scaled, np.zeros(contrasts.shape[-1]))

        z = means / spread
        z -= along(fixed.mT, along(fixed, z))
        _, spectra, prior, ranges = self.models
        columns = self._rotated(np.concatenate([fixed, z[..., None, :]], axis=-2))
        log_likelihood, scale = _fit(columns, spectra, freedom, np.vecdot(z, z)[..., None])
        posterior = prior.ravel() * np.exp(log_likelihood - log_likelihood.max(-1, keepdims=True))
        posterior /= posterior.sum(axis=-1, keepdims=True)

        scaled = loadings.mT * spread[..., None, :]
        rotated, batch = self._rotated(scaled), posterior.shape[:-1]
        weights = (posterior * scale).reshape(*batch, len(prior), 1, -1) @ spectra
        covariance = ((rotated * weights) @ rotated.mT).sum(axis=-3)
        variances = np.square(contrasts.mT[..., None, :, :] @ rotated) @ spectra.mT
        variances = np.moveaxis(variances, -2, -3).reshape(*batch, -1, prior.size)
        variances *= scale[..., None, :]
        mean = along(variances, posterior)
        scatter = along(np.square(variances - mean[..., None]), posterior)
        # An inverse chi-squared on ν degrees has a squared coefficient of variation of 2 / (ν - 4).
        shape = scatter / np.maximum(4 * scatter + 2 * mean**2, 1e-300)
        correlated = ranges.ravel() > 0
        chance = posterior[..., correlated].sum(axis=-1)
        log_range = posterior[..., correlated] @ np.log(ranges.ravel()[correlated])
        odds = chance / np.maximum(posterior[..., ~correlated].sum(axis=-1), 1e-12)
        return Part(
            covariance,
            1 / (shape + 1 / freedom),
            Part(scaled @ scaled.mT * scale[..., :1, None], freedom + 0 * shape),
            odds if correlated.any() else None,
            np.exp(log_range / np.maximum(chance, 1e-300)),
        )

    def _rotated(self, rows: Array) -> Array:
        """By family, row and eigenvector."""
        axes = self.models.axes
        flat = rows.reshape(-1, rows.shape[-1]) @ axes.reshape(-1, rows.shape[-1]).T
        return np.moveaxis(flat.reshape(*rows.shape[:-1], len(axes), -1), -2, -3)

    def _absorbed(self, spread: Array) -> Array:
        """As rows, orthonormal patterns of the means that the fit took out, as many as its leverage
        here. Rows of zeros fill up.
        """
        centres = self.X / self.weight[..., None]
        hat = self.influence.mT @ centres
        leverages, directions = np.linalg.eigh((hat + hat.mT) / 2)
        count = np.ceil(np.clip(leverages, 0, 1).sum(axis=-1, keepdims=True) - 1e-6)
        taken = np.arange(count.max()) < count
        directions = directions[..., ::-1][..., : taken.shape[-1]] * taken[..., None, :]
        ones = np.ones_like(centres.mT[..., :1, :])
        patterns = np.concatenate([ones, directions.mT @ centres.mT], -2) / spread[..., None, :]
        patterns /= np.maximum(np.sqrt(np.vecdot(patterns, patterns)), 1e-300)[..., None]
        sizes, axes = np.linalg.eigh(patterns @ patterns.mT)
        axes /= np.sqrt(np.where(sizes > 1e-10, sizes, np.inf))[..., None, :]
        return axes[..., -(sizes > 1e-10).sum(axis=-1).max() :].mT @ patterns


def _fit(columns: Array, spectra: Array, freedom: Array, observed: Array) -> tuple[Array, Array]:
    """By model, the restricted log likelihood and the scale. The means are the last column."""
    size, count = columns.shape[-2] - 1, columns.shape[-1]
    batch, columns = columns.shape[:-3], np.moveaxis(columns, (-2, -3), (0, 1))
    columns = columns.reshape(size + 1, len(spectra), -1, count)
    grams = np.empty((size + 1, size + 1, columns.shape[2], *spectra.shape[:2]))
    precisions = (1 / spectra).mT
    for row in range(size + 1):
        products = (columns[row:] * columns[row]) @ precisions
        grams[row, row:] = grams[row:, row] = products.transpose(0, 2, 1, 3)
    unused = np.asarray(~columns[:-1].any(axis=(1, 3)))
    grams[range(size), range(size)] += unused[:, :, None, None]
    grams = grams.reshape(size + 1, size + 1, -1)

    inverse, log_determinant = invert_small(grams[:-1, :-1])
    shift = np.einsum("ijn,jn->in", inverse, grams[-1, :-1])
    rss = np.maximum(grams[-1, -1] - np.einsum("in,in->n", shift, grams[-1, :-1]), 1e-200)
    rss, log_determinant, trace, moved = (
        values.reshape(*batch, -1)
        for values in (rss, log_determinant, np.trace(inverse), np.einsum("in,in->n", shift, shift))
    )
    criterion = np.log(spectra).sum(-1).ravel() + log_determinant + freedom * np.log(rss)
    # Means that are smoother than the model get too small a scale from its likelihood, so the
    # scale must also account for the residuals' plain sum of squares.
    expected = np.maximum(freedom + size - trace, 1e-9)
    return -criterion / 2, np.maximum(rss / freedom, (observed + moved) / expected)


def in_space(positions: Array) -> Correlations:
    ranges, decay = _decay(squareform(pdist(positions)))
    values, vectors = np.linalg.eigh(decay)
    return _with_shares(vectors.mT.copy(), np.maximum(values, 0)[:, None], ranges[:, None])


@lru_cache(maxsize=MOST_UNITS)
def in_time(count: int) -> Correlations:
    """Of equal steps. Cosines are very nearly the eigenvectors of any such model (Ahmed, Natarajan
    and Rao 1974), so one family serves.
    """
    ranges, decay = _decay(abs(np.subtract.outer(*[np.arange(count)] * 2)))
    cosines = fft.dct(np.eye(count), norm="ortho", axis=0)
    values = np.maximum(np.vecdot(cosines @ decay, cosines), 0)
    return _with_shares(cosines[None], values[None], ranges[None])


def _decay(distances: Array) -> tuple[Array, Array]:
    """The ranges and each one's correlations: a range of zero, if none could be seen."""
    if not distances.any() or len(distances) < 3:
        return np.zeros(1), np.eye(len(distances))[None]
    nearest = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))
    ranges = np.geomspace(nearest / 1.5, 2 * distances.max(), _N_RANGES)
    # What even the farthest units share cannot be told from the intercept, so it is left to that.
    decay = np.exp(-distances / ranges[:, None, None])
    shared = decay.min(axis=(1, 2), keepdims=True)
    return ranges, (decay - shared) / (1 - shared)


def _with_shares(axes: Array, values: Array, ranges: Array) -> Correlations:
    """`values` is by family, range and eigenvector. White noise has half the prior."""
    shares = np.append(0, np.tile(_SHARES, ranges.shape[1]))[:, None]
    which = np.append(0, np.repeat(np.arange(ranges.shape[1]), len(_SHARES)))
    prior = np.tile(np.append(len(which) - 1, np.ones(len(which) - 1)), (len(axes), 1))
    spectra = 1 - shares + shares * values[:, which]
    return Correlations(axes, spectra, prior, ranges[:, which] * (shares.T > 0))
