"""Cox's proportional hazards, with Efron's ties and with strata.

Rows are never sorted. Each is added to the last event time that it lived to see, and risk sets are
cumulative sums over those times. y is the time, and negative if it is censored.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block, GroupSums, Rows
from dask_evalue.errors import TooFewRowsError
from dask_evalue.models.naming import Naming
from dask_evalue.models.newton import Slope
from dask_evalue.models.protocol import Estimate, weighted_gram
from dask_evalue.models.risk_sets import Baseline, EventTimes
from dask_evalue.models.stacked import Likelihood
from dask_evalue.models.stacked_basis import StackedBasis


@dataclass(frozen=True)
class _Slope(Slope):
    baseline: Baseline | None = None

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self.hessian).all())


@dataclass(frozen=True)
class Cox(Likelihood):
    times: EventTimes | None = None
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
            start, model = zero, Cox(EventTimes(found.keys, found.values.astype(int)))
        assert isinstance(model, Cox)
        return model.minimise(rows, basis, start, zero, unit_scale=True, can_separate=True)

    def estimate_at(self, basis: Any, theta: Array, slope: Any, root: Array) -> Estimate:
        fit = super().estimate_at(basis, theta, slope, root)
        return replace(fit, model=replace(self, baseline=slope.baseline))

    def slope(self, rows: Rows, basis: Any, theta: Array) -> Slope:
        assert self.times is not None
        bare = Cox(self.times)
        *sums, observed = rows.total("risk sets", partial(bare._sums, basis, theta), True)
        with np.errstate(all="ignore"):  # a step that overflows is found by `finite`, and halved
            logs, squares, baseline = self.times.solve(*sums)
        gradient, gram = rows.total(
            "newton", partial(Cox(self.times, baseline)._gram, basis, theta)
        )
        return _Slope(logs - observed, gradient, gram - squares, gram - squares, 0.0, baseline)

    def _rows(
        self, basis: StackedBasis, theta: Array, block: Block
    ) -> tuple[Array, Array, Array, Array]:
        """The columns after a first of ones; η; whether each row is an event; its event time."""
        assert self.times is not None
        X = basis.plain.transform(block)
        eta = X[:, 1:] @ theta + (0 if block.offset is None else block.offset)
        return X, eta, ~np.signbit(block.y), self.times.locate(_keys(block))

    def _sums(self, basis: StackedBasis, theta: Array, block: Block) -> tuple[Any, Any, Array]:
        assert self.times is not None
        X, eta, event, slots = self._rows(basis, theta, block)
        with np.errstate(all="ignore"):
            risk, weights = block.weighted(np.exp(eta)), block.weighted(1.0 * event)
            by_time = GroupSums.of(slots, np.column_stack([risk, risk * event, weights]))
            X *= risk[:, None]
            return by_time, GroupSums.of(2 * self.times.spans[slots] + event, X), weights @ eta

    def _gram(self, basis: StackedBasis, theta: Array, block: Block) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            X, _, event, _, exposure = self._exposures(basis, theta, block)
            return block.weighted(event - exposure) @ X, weighted_gram(X, block.weighted(exposure))

    def _exposures(self, basis: StackedBasis, theta: Array, block: Block) -> tuple[Array, ...]:
        assert self.baseline is not None
        X, eta, event, slots = self._rows(basis, theta, block)
        exposure = np.exp(eta) * (self.baseline.hazard[slots] - event * self.baseline.spared[slots])
        return X[:, 1:], eta, event, slots, exposure

    def row_scores(self, fit: Any, block: Block) -> Array:
        assert self.baseline is not None and self.times is not None
        X, eta, event, slots, exposure = self._exposures(fit.basis, fit.theta, block)
        own, spans, risk = self.baseline, self.times.spans[slots], np.exp(eta)
        unmet = risk * (own.span_hazard[spans] - own.hazard[slots])
        X *= (event - exposure)[:, None]
        X += risk[:, None] * own.moment[spans] - (event + unmet)[:, None] * own.mean[spans]
        tied = np.flatnonzero(event & (own.spared[slots] > 0))
        X[tied] -= (risk * own.spared[slots])[tied, None] * own.spared_mean[spans[tied]]
        return X

    def row_losses(self, fit: Any, block: Block) -> Array:
        """Poisson's, of each row's events against those that the fit expects of it."""
        _, eta, event, _, exposure = self._exposures(fit.basis, fit.theta, block)
        return block.weighted(
            exposure - event * np.log(np.where(exposure > 0, exposure, np.exp(eta)))
        )

    def residuals(self, fit: Any, block: Block, directions: Array) -> tuple[Array, Array]:
        _, _, event, _, exposure = self._exposures(fit.basis, fit.theta, block)
        assert self.times is not None
        share = np.full((len(block), 1), self.times.ties.sum() / fit.basis.count)  # with an event
        return block.weighted(event - exposure)[:, None], block.weighted(share)

    def strands(self, fit: Any) -> tuple[Array, Array, Array]:
        return self.loadings, np.empty((1, 0)), self.loadings


def _keys(block: Block) -> Array:
    return abs(block.y) if block.strata is None else block.strata + 1j * abs(block.y)


def _events(block: Block) -> GroupSums:
    return GroupSums(*np.unique(_keys(block)[~np.signbit(block.y)], return_counts=True))
