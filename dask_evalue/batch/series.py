"""The search for dependence, where each cell is one series with its rows in order of time."""

from typing import NamedTuple

import numpy as np

from dask_evalue.arrays import Array, positive_part
from dask_evalue.batch.fits import Fit, Rows
from dask_evalue.batch.row_loops import sums_in_time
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
    n_runs, n_units = (min(int(rows.count[0]), most) for most in (rest.MOST_RUNS, MOST_UNITS))
    count, size = len(rows.y), rows.X.shape[1]
    units, runs = np.empty((count, n_units, size + 2)), np.zeros((count, n_runs, size))
    information, score = map(np.ascontiguousarray, (fit.information, fit.score))
    sums_in_time(rows.X, information, score, rows.count, units, runs)
    X, scores = units[..., :size] @ fit.whiten, fit.whiten.mT @ runs.mT
    means = Means(in_time(n_units), units[..., size], units[..., -1], X, X, fit.dispersion)

    r, evidence = persistence(fit.score[:, None])
    parts = [means.part(X, contrasts)], [rest.over_time(scores, contrasts, 2)]
    seen = weigh(*parts, 0, ordinary, contrasts, freedom, 1.0, [evidence])
    found = seen.evidence > thresholds.EVIDENCE
    matters = found | (seen.doubt[:, rows.intercept :] > thresholds.MATERIAL).any(axis=-1)
    excess = np.zeros(ordinary.shape)
    excess[matters] = positive_part(seen.surplus[matters])
    return Widening(
        excess,
        np.where(matters[:, None], seen.freedom, np.inf),
        found,
        memory_of(r, evidence, rows.count) * matters,
    )
