"""From the full models to the selections, with no rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_evalue.arrays import Array, square_root
from dask_evalue.batch.clouds import Clouds
from dask_evalue.batch.models import Full
from dask_evalue.batch.sweeps import Sweeps, among, search
from dask_evalue.depth.mahalanobis import Mahalanobis
from dask_evalue.resampling.normal import standard_draws
from dask_evalue.selection import thresholds


class Selections(NamedTuple):
    """By selection, and then by free term."""

    inside: Array
    evalue: Array
    reference: Array
    stability: Array
    tau: Array
    regular: Array


@dataclass(frozen=True)
class Expansions:
    """The last `size` coefficients of each full model are free."""

    full: Full
    size: int
    n_resamples: int
    seed: int

    @cached_property
    def _quadratic(self) -> tuple[Array, Array, Array]:
        full, free = self.full, slice(-self.size, None)
        return full.root[:, free, free], full.response[:, free], full.cloud[:, free, free]

    @cached_property
    def _clouds(self) -> Clouds:
        draws = standard_draws(2 * self.n_resamples, self.full.root.shape[-1], self.seed)
        scales = square_root(self.full.cloud)[:, -self.size :]
        return Clouds(np.ascontiguousarray(draws[self.n_resamples :].T), scales)

    def _per_cut(self, dimensions: Array) -> Array:
        """τ, for a cut of 1."""
        cuts = [Mahalanobis.cut(max(size, 1)) for size in range(dimensions.max() + 1)]
        return 1 / np.array(cuts)[dimensions]

    def by_default(self) -> Selections:
        """As `search.settle`, from the end of the search on |t|."""
        freedom = self.full.cloud_freedom[:, -self.size :]
        usual = np.sqrt(thresholds.squared_cut(self.full.n_rows, self.size))
        cut = thresholds.student(usual, np.median(freedom, axis=-1))
        factors = thresholds.student(usual[:, None], freedom) / cut[:, None]
        factors = thresholds.rounded(factors)
        cuts = cut[:, None] * factors

        models, empty = search(*self._quadratic, cuts), Sweeps.of(*self._quadratic, False)
        ends, evalues = models.copy(), np.empty((2, *cuts.shape))
        ended, cells, visited = np.zeros(len(cut), dtype=bool), np.arange(len(cut)), []
        while len(cells):
            visited.append(models.copy())
            inside = models[cells]
            taus = cuts[cells] * self._per_cut(inside.sum(axis=-1, keepdims=True) + ~inside)
            found = self._clouds.take(cells).evalues(empty.take(cells).move_to(inside), taus)
            models[cells] = _next_models(inside, *found)
            whole = (models[cells] >= inside).all(axis=-1)
            ends[cells[whole]], ended[cells[whole]] = inside[whole], True
            evalues[:, cells[whole]] = np.array(found)[:, whole]
            cells = cells[~(ended & among(models, visited))[cells]]
        stability = self._clouds.stability(empty.move_to(ends), cut, factors, True)
        tau = cut * self._per_cut(ends.sum(axis=-1))
        return Selections(ends, evalues[0], evalues[1], stability, tau, ended)

    def by_rate(self, cells: Array, passing: Array, cuts: Array, statistics: Array) -> Selections:
        """As `Analysis._calibrate`, for some outcomes of each of `cells`."""
        sweeps, clouds = Sweeps.of(*self._quadratic, True).take(cells), self._clouds.take(cells)
        statistics, cut = np.maximum(statistics, 1e-6), np.median(cuts, axis=-1)
        barred = ~passing & (statistics > cuts)
        in_cloud = np.sqrt(np.maximum(sweeps.squares(), 1e-12))
        factors = thresholds.aimed(cuts, statistics, barred) * in_cloud / cut[:, None]
        tau = cut / Mahalanobis.cut(self.size)

        evalues, left = np.empty((2, *cuts.shape)), np.arange(len(cells))
        for attempt in range(thresholds.MOST_ROUNDS):
            taus = factors[left] * tau[left, None]
            evalues[:, left] = clouds.take(left).evalues(sweeps.take(left), taus)
            wrong = (evalues[0] < evalues[1]) != passing
            if not len(left := np.flatnonzero(wrong.any(axis=-1))):
                break
            factors *= thresholds.nudge(wrong, passing, attempt)
        stability = clouds.stability(sweeps, cut, factors, False)
        return Selections(passing, evalues[0], evalues[1], stability, tau, ~wrong.any(axis=-1))


def _next_models(inside: Array, evalue: Array, reference: Array) -> Array:
    margin, passing = reference - evalue, evalue < reference
    failing, entering = inside & ~passing, passing & ~inside
    columns = np.where(
        failing.any(axis=-1),
        np.where(failing, margin, np.inf).argmin(axis=-1),
        np.where(entering, margin / reference, -np.inf).argmax(axis=-1),
    )
    return inside ^ ((np.arange(inside.shape[1]) == columns[:, None]) & (failing | entering))
