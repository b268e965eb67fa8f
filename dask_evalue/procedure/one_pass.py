"""Least squares on many rows in one pass, with the sandwich from a random sample of them.

The fit itself is exact. The sample is used only if it shows that it can stand for all the rows.
"""

from functools import partial

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block
from dask_evalue.design.ranges import Range
from dask_evalue.models.linear import Linear
from dask_evalue.models.protocol import Estimate
from dask_evalue.procedure.passes import Passes, Subsets
from dask_evalue.procedure.problem import FullFit, Problem
from dask_evalue.resampling.blb import Sampler
from dask_evalue.resampling.dependence.products import MOST_VALUES, lots, lowest
from dask_evalue.resampling.dependence.stations import MOST_WATCHED
from dask_evalue.selection import thresholds


def sampler(problem: Problem, rows: Passes, width: int) -> Sampler | None:
    """None if a sample would save little, or if the rows have yet to be counted."""
    options, size = problem.options, max(thresholds.SAMPLE, thresholds.AMPLE_ROWS * width)
    plain = type(problem.family) is Linear and not problem.structures and options.groups is None
    if not plain or options.scheme != "auto" or options.paper or options.refit:
        return None
    if (
        sum(rows.lengths or ()) < thresholds.LONG * size
        or size * width > thresholds.MOST_SAMPLED_VALUES
    ):
        return None
    return Sampler(size / rows.count(), 1, options.random_state)


def station_share(problem: Problem, rows: Passes, width: int) -> float | None:
    """Of the stations, how many are kept whole, since no later pass may read their series."""
    return MOST_VALUES / (rows.count() * (width + 1)) if sampler(problem, rows, width) else None


def drawn_stations(full: FullFit) -> Array | None:
    """Those whose series are watched, or None if too few were drawn. They are the same whether or
    not the blocks let the first pass gather them.
    """
    span, sums = full.axes.span, full.axes.by_station
    share = station_share(full.problem, full.rows, len(full.columns))
    if not (span and sums and share):
        return None
    keys = sums["count"].keys
    drawn = lowest(lots(keys), share)
    return np.sort(drawn) if len(drawn) >= min(MOST_WATCHED // 4, len(keys)) else None


def trusted_sample(full: FullFit, gathered: Subsets | None) -> Subsets | None:
    """`gathered` is any that the first pass drew. Uncounted rows give the same one a pass later."""
    basis, own = full.estimate.basis, sampler(full.problem, full.rows, len(full.columns))
    # A collinear design, or a very close fit, needs the residuals to restore its digits.
    if (
        own is None
        or basis.rotation is not None
        or basis.rss < 1e-6 * (basis.effects @ basis.effects)
    ):
        return None
    if (full.axes.span or full.axes.by_station) and drawn_stations(full) is None:
        return None  # a second pass is needed anyway
    sample = gathered or full.rows.gather("sample", own)[1]
    target = full.rows.summary.target
    assert target is not None
    spans = np.append(
        (full.storage.high - full.storage.low)[basis.columns], target.high - target.low
    )
    return sample if sample.map("sample", partial(_represents, full.estimate, spans))[0] else None


def _represents(estimate: Estimate, spans: np.ndarray, _: int, sample: Block | None) -> bool:
    """Whether it has half of each variable's range, the right sum of squares, and no score so large
    that a variance would be uncertain.
    """
    basis = estimate.basis
    if sample is None or len(sample) < thresholds.AMPLE_ROWS * basis.size // 2:
        return False
    ends = Range.of(sample.X)
    seen = np.append((ends.high - ends.low)[basis.columns], np.ptp(sample.target))
    view = estimate.view(sample)
    loss, score = estimate.derivatives(view)[:2]
    squares = np.square(np.multiply(view.X, score[:, None], out=view.X), out=view.X)
    errors = np.sqrt(np.einsum("ij,ij->j", squares, squares)) / np.maximum(squares.sum(0), 1e-300)
    misfit = abs(loss.mean() * basis.count / estimate.loss - 1)
    return bool((2 * seen >= spans).all() and max(*errors, misfit) < thresholds.SAMPLE_ERROR)
