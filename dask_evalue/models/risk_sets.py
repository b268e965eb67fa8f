"""Cox's risk sets, as cumulative sums over the event times, with Efron's rule for ties.

The hazard is exact at every time. The risk set's mean, which only the Hessian and the sandwich
need, is interpolated over spans in which the events to come fall by a quarter of a percent. So the
tables of means stay small, and the last 400 events of a stratum have a span for each time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_evalue.arrays import Array, runs
from dask_evalue.block import GroupSums

_SPANS_IN_A_LOG = 400


class Baseline(NamedTuple):
    """Each table ends in zeros, for whoever left before any event."""

    hazard: Array  # cumulative, by time
    spared: Array  # the part of its own time's hazard that a tied event does not meet
    span_hazard: Array  # cumulative, by span
    moment: Array  # the same, times the risk set's mean
    mean: Array
    spared_mean: Array


@dataclass(frozen=True)
class EventTimes:
    keys: Array  # sorted; with strata, stratum + i · time
    ties: Array

    @cached_property
    def strata(self) -> Array:
        """Where each but the first starts."""
        return runs(self.keys.real)[0][1:] if self.keys.dtype.kind == "c" else np.empty(0, int)

    @cached_property
    def spans(self) -> Array:
        """By time, and then -1."""
        steps = np.floor(_SPANS_IN_A_LOG * np.log(_cumulative(self.ties, self.strata, -1)))
        new = np.diff(steps, prepend=-1) != 0
        new[self.strata] = True
        return np.append(np.cumsum(new) - 1, -1)

    def locate(self, keys: Array) -> Array:
        """The last event time that each row lived to see, or -1."""
        order, slots = np.argsort(keys), np.empty(len(keys), dtype=int)
        slots[order] = np.searchsorted(self.keys, keys[order], "right") - 1  # kind to the cache
        if keys.dtype.kind == "c":
            slots[self.keys[slots].real != keys.real] = -1
        return slots

    def solve(self, by_time: GroupSums, by_span: GroupSums) -> tuple[float, Array, Baseline]:
        """The sum over events of the log of the risk, that of the risk set's squared mean, and the
        baseline.

        `by_time` has the risk of those who leave, that of the events, and their weight. `by_span`
        has the risk times [1 x], under the key 2 · span + event.
        """
        leaving, failing, weight = by_time.values[by_time.keys >= 0].T
        ties, time = self.ties, np.repeat(np.arange(len(self.ties)), self.ties)  # of each event
        gone = (np.arange(len(time)) - (np.cumsum(ties) - ties)[time]) / ties[time]
        left = _cumulative(leaving, self.strata, -1)[time] - gone * failing[time]
        steps = (weight / ties)[time] / left
        hazard, spared = np.bincount(time, steps), np.bincount(time, steps * gone)

        span, count = self.spans[time], self.spans[-2] + 1
        sums = np.zeros((count + 1, 2, by_span.values.shape[1]))
        sums.reshape(2 * count + 2, -1)[by_span.keys] = by_span.values
        starts, alone = self.spans[self.strata], np.bincount(self.spans[:-1])[:, None] == 1
        at_risk = _cumulative(sums[:-1].sum(axis=1), starts, -1)
        removed = np.where(alone, sums[:-1, 1], sums[:-1].sum(axis=1))
        share = (at_risk[span, 0] - left) / removed[span, 0]
        a0, a1, b0, b1, b2 = (
            np.bincount(span, steps * share**power / left**degree)[:, None]
            for power, degree in ((0, 0), (1, 0), (0, 1), (1, 1), (2, 1))
        )
        S, R = at_risk[:, 1:], removed[:, 1:]
        moment, partial = b0 * S - b1 * R, b1 * S - b2 * R
        squares = S.T @ moment - R.T @ partial
        mean = (a0 * S - a1 * R) / np.bincount(span, steps * left)[:, None]
        tables = (
            *(_cumulative(hazard, self.strata), spared),
            *(_cumulative(a0[:, 0], starts), _cumulative(moment, starts)),
            *(mean, np.where(alone & (a1 > 0), partial / a1, mean)),
        )
        baseline = Baseline(*(np.concatenate([table, 0 * table[:1]]) for table in tables))
        return (steps * left) @ np.log(left), (squares + squares.T) / 2, baseline


def _cumulative(values: Array, starts: Array, way: int = 1) -> Array:
    return np.concatenate([own[::way].cumsum(axis=0)[::way] for own in np.split(values, starts)])
