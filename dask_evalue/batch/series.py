"""The search for dependence, where each cell is one series with its rows in order of time."""

from typing import NamedTuple

import numpy as np

from dask_evalue.arrays import Array, run_starts
from dask_evalue.batch.fits import Fit, Rows
from dask_evalue.resampling.dependence import rest
from dask_evalue.resampling.dependence.means import MOST_UNITS, Means, in_time
from dask_evalue.resampling.dependence.parts import weigh
from dask_evalue.resampling.dependence.reach import memory_of, persistence
from dask_evalue.selection import thresholds


class Widening(NamedTuple):
    """As `Dependence`, but nothing where the cloud need not allow for it."""

    excess: Array
    freedom: Array
    found: Array
    memory: Array


def widening(rows: Rows, fit: Fit, contrasts: Array, ordinary: Array, freedom: Array) -> Widening:
    """The cells must have equally many rows, or each at least `rest.MOST_RUNS`."""
    count = rows.count[: 1 if np.ptp(rows.count) == 0 else None]
    n_runs, n_units = (min(int(count[0]), most) for most in (rest.MOST_RUNS, MOST_UNITS))
    runs, units = run_starts(count, n_runs), run_starts(count, n_units)

    weight = np.maximum(_sums(fit.information, units), 1e-300)
    even = fit.information is rows.weights and not rows.weighted
    sums = _sums(rows.X if even else rows.X * fit.information[:, None], units)
    residual, X = _sums(fit.score, units), fit.whiten.mT @ sums
    means = Means(in_time(n_units), weight, residual, X.mT, X.mT, fit.dispersion)

    unit_of_row = np.minimum(np.arange(rows.X.shape[-1]) * n_units // count[:, None], n_units - 1)
    left = fit.score - fit.information * _spread(residual / weight, unit_of_row)
    centres = (sums / weight[:, None]).take(np.arange(n_runs) * n_units // n_runs, axis=-1)
    if n_runs == rows.X.shape[-1]:
        scores = (fit.whiten.mT @ (rows.X - centres)) * left[:, None]
    else:
        scores = _sums(rows.X * left[:, None], runs) - centres * _sums(left, runs)[:, None]
        scores = fit.whiten.mT @ scores

    r, evidence = persistence(fit.score[:, None])
    parts = [means.part(X.mT, contrasts)], [rest.over_time(scores, contrasts, 2)]
    seen = weigh(*parts, 0, ordinary, contrasts, freedom, 1.0, [evidence])
    found = seen.evidence > thresholds.EVIDENCE
    matters = found | (seen.doubt[:, rows.intercept :] > thresholds.MATERIAL).any(axis=-1)
    return Widening(
        seen.excess * matters[:, None, None],
        np.where(matters[:, None], seen.freedom, np.inf),
        found,
        memory_of(r, evidence, rows.count) * matters,
    )


def _sums(values: Array, starts: Array) -> Array:
    if starts.shape[-1] == values.shape[-1]:
        return values
    add = _by_differences if values.shape[-1] < 16 * starts.shape[-1] else _directly
    if len(starts) == 1:
        return add(values, starts[0])
    return np.array([add(*pair) for pair in zip(values, starts, strict=True)])


def _directly(values: Array, starts: Array) -> Array:
    return np.add.reduceat(values, starts, axis=-1)


def _by_differences(values: Array, starts: Array) -> Array:
    """Faster over short runs."""
    sums = np.cumsum(values, axis=-1).take(np.append(starts[1:], 0) - 1, axis=-1)
    sums[..., 1:] = sums[..., 1:] - sums[..., :-1]
    return sums


def _spread(values: Array, index: Array) -> Array:
    if len(index) == 1:
        return values.take(index[0], axis=-1)
    return values.take(index + values.shape[-1] * np.arange(len(index))[:, None])
