"""Cox's proportional hazards, with Efron's ties and with strata.

Rows are never sorted. Each is added to the last event time that it lived to see, and risk sets are
cumulative sums over those times. y is the time, and negative if it is censored.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_evalue.arrays import Array, runs
from dask_evalue.block import Block, GroupSums, Rows
from dask_evalue.errors import TooFewRowsError
from dask_evalue.models.naming import Naming
from dask_evalue.models.newton import Slope
from dask_evalue.models.protocol import Estimate, weighted_gram
from dask_evalue.models.stacked import Likelihood
from dask_evalue.models.stacked_basis import StackedBasis


class Baseline(NamedTuple):
    """By event time, and then a row of zeros for whoever left before any. Efron's rule spares an
    event a share of its own time's hazard.
    """

    hazard: Array  # cumulative
    spared: Array
    moment: Array  # the cumulative hazard times the risk set's mean
    spared_moment: Array
    mean: Array


@dataclass(frozen=True)
class _Slope(Slope):
    baseline: Baseline | None = None

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self.hessian).all())


@dataclass(frozen=True)
class Cox(Likelihood):
    events: Array | None = None  # their sorted times; with strata, stratum + i · time
    baseline: Baseline | None = None
    name = "cox"
    naming = Naming(())
    loadings = np.ones((1, 1))

    @property
    def link(self) -> dict[str, Any]:
        return {"name": "Log", "relative": True}

    def fit(self, rows: Rows, basis: Any, near: Estimate | None = None) -> Estimate:
        basis = basis if isinstance(basis, StackedBasis) else StackedBasis(basis, np.empty((0, 1)))
        zero = np.zeros(basis.size)
        if near is not None:
            start, model = near.one_step(basis) if near.converged else zero, near.model
        else:
            found = rows.total("events", _events)
            if (count := int(found.values.sum())) <= basis.size:
                raise TooFewRowsError(
                    f"A fit needs more events than coefficients, but there are {count:,} for "
                    f"{basis.size:,}. In Surv(time, event), an event is 1, and 0 is censored."
                )
            start, model = zero, Cox(found.keys)
        assert isinstance(model, Cox)
        return model.minimise(rows, basis, start, zero, unit_scale=True, can_separate=True)

    def estimate_at(self, basis: Any, theta: Array, slope: Any, root: Array) -> Estimate:
        fit = super().estimate_at(basis, theta, slope, root)
        return replace(fit, model=replace(self, baseline=slope.baseline))

    def slope(self, rows: Rows, basis: Any, theta: Array) -> Slope:
        bare = Cox(self.events)
        risks, events, observed = rows.total("risk sets", partial(bare._sums, basis, theta), True)
        with np.errstate(all="ignore"):
            loss, expected, squares, baseline = self._over_times(risks, events)
            gram = rows.total("newton", partial(bare._gram, baseline[:2], basis, theta))
        hessian = gram - squares
        return _Slope(loss - observed[0], observed[1:] - expected, hessian, hessian, 0.0, baseline)

    def _rows(
        self, basis: StackedBasis, theta: Array, block: Block
    ) -> tuple[Array, Array, Array, Array]:
        """The columns after a first of ones; η; whether each row is an event; its event time."""
        assert self.events is not None
        X, keys = basis.plain.transform(block), _keys(block)
        order = np.argsort(keys)  # a search for sorted keys stays in the cache
        slots = np.empty(len(block), dtype=int)
        slots[order] = np.searchsorted(self.events, keys[order], "right") - 1
        if block.strata is not None:
            slots[self.events[slots].real != keys.real] = -1
        eta = X[:, 1:] @ theta + (0 if block.offset is None else block.offset)
        return X, eta, ~np.signbit(block.y), slots

    def _sums(self, basis: StackedBasis, theta: Array, block: Block) -> tuple[Any, Any, Array]:
        X, eta, event, slots = self._rows(basis, theta, block)
        weights = block.weighted(np.ones(len(block)))
        observed = (weights * event) @ X
        observed[0] = (weights * event) @ eta
        with np.errstate(all="ignore"):
            X *= (weights * np.exp(eta))[:, None]
            own = np.column_stack([X[event], weights[event], np.ones(event.sum())])
            return (
                GroupSums.of(slots, X),
                GroupSums.of(slots[event], own) if len(own) else None,
                observed,
            )

    def _over_times(
        self, risks: GroupSums, events: GroupSums
    ) -> tuple[float, Array, Array, Baseline]:
        """The loss's sum of logs, the expected sum of x, that of its square, and the baseline."""
        assert self.events is not None
        strata = runs(self.events.real)[0][1:] if self.events.dtype.kind == "c" else []
        parts = np.split(risks.values[risks.keys >= 0], strata)
        at_risk = np.concatenate([part[::-1].cumsum(axis=0)[::-1] for part in parts])
        S0, S1, E0, E1 = at_risk[:, 0], at_risk[:, 1:], events.values[:, 0], events.values[:, 1:-2]
        weight, ties = events.values[:, -2], events.values[:, -1].round().astype(int)

        time = np.repeat(np.arange(len(ties)), ties)  # of each event
        gone = (np.arange(len(time)) - (np.cumsum(ties) - ties)[time]) / ties[time]
        left, share = S0[time] - gone * E0[time], (weight / ties)[time]
        a0, a1, b0, b1, b2 = (
            np.bincount(time, share * gone**power / left**degree)[:, None]
            for power, degree in ((0, 1), (1, 1), (0, 2), (1, 2), (2, 2))
        )
        tied = ties > 1
        mean, moment, spared_moment = a0 * S1, b0 * S1, np.zeros_like(S1)
        mean[tied] -= a1[tied] * E1[tied]
        moment[tied] -= b1[tied] * E1[tied]
        spared_moment[tied] = b1[tied] * S1[tied] - b2[tied] * E1[tied]
        squares = S1.T @ moment - E1[tied].T @ spared_moment[tied]

        def cumulative(values: Array) -> Array:
            return np.concatenate([part.cumsum(axis=0) for part in np.split(values, strata)])

        expected = mean.sum(axis=0)
        mean /= weight[:, None]
        tables = cumulative(a0[:, 0]), a1[:, 0], cumulative(moment), spared_moment, mean
        baseline = Baseline(*(np.concatenate([table, 0 * table[:1]]) for table in tables))
        return share @ np.log(left), expected, (squares + squares.T) / 2, baseline

    def _gram(
        self, hazards: tuple[Array, ...], basis: StackedBasis, theta: Array, block: Block
    ) -> Array:
        X, eta, event, slots = self._rows(basis, theta, block)
        with np.errstate(all="ignore"):
            exposure = np.exp(eta) * (hazards[0][slots] - event * hazards[1][slots])
            return weighted_gram(X[:, 1:], block.weighted(exposure))

    def _exposures(self, fit: Any, block: Block) -> tuple[Array, Array, Array, Array, Array]:
        assert self.baseline is not None
        X, eta, event, slots = self._rows(fit.basis, fit.theta, block)
        exposure = np.exp(eta) * (self.baseline.hazard[slots] - event * self.baseline.spared[slots])
        return X[:, 1:], eta, event, slots, exposure

    def row_scores(self, fit: Any, block: Block) -> Array:
        assert self.baseline is not None
        X, eta, event, slots, exposure = self._exposures(fit, block)
        *_, moment, spared_moment, mean = self.baseline
        risk, own = np.exp(eta)[:, None], slots[event]
        scores = (event - exposure)[:, None] * X + risk * moment[slots]
        scores[event] -= mean[own] + risk[event] * spared_moment[own]
        return scores

    def row_losses(self, fit: Any, block: Block) -> Array:
        """Poisson's, of each row's events against those that the fit expects of it."""
        _, eta, event, _, exposure = self._exposures(fit, block)
        return block.weighted(
            exposure - event * np.log(np.where(exposure > 0, exposure, np.exp(eta)))
        )

    def residuals(self, fit: Any, block: Block, directions: Array) -> tuple[Array, Array]:
        _, _, event, _, exposure = self._exposures(fit, block)
        return block.weighted(event - exposure)[:, None], block.weighted(exposure)[:, None]

    def strands(self, fit: Any) -> tuple[Array, Array, Array]:
        return self.loadings, np.empty((1, 0)), self.loadings


def _keys(block: Block) -> Array:
    return abs(block.y) if block.strata is None else block.strata + 1j * abs(block.y)


def _events(block: Block) -> GroupSums:
    return GroupSums(*np.unique(_keys(block)[~np.signbit(block.y)], return_counts=True))
