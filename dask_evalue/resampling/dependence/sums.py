"""The sums over rows that dependence is estimated from: first by station."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dask_evalue.arrays import Array, runs
from dask_evalue.block import Block, GroupSums
from dask_evalue.models.protocol import Estimate

Sums = dict[str, GroupSums]  # all with the same keys


class Working(NamedTuple):
    """Rows as weighted least squares sees them. The score is `influence` times `residual`."""

    weight: Array
    residual: Array  # times the weight
    X: Array  # as stored, or in the fit's coordinates for a mixed model
    influence: Array  # V⁻¹X in a mixed model, and otherwise X itself
    remainder: Array  # the residual less all random effects


@dataclass(frozen=True)
class Residuals:
    estimate: Estimate
    modes: tuple[Array, ...] = ()  # for each random factor: of [X residual], by level
    strand: int = 0  # which of several uncorrelated residuals

    @classmethod
    def all_of(cls, estimate: Estimate, modes: tuple[Array, ...]) -> "list[Residuals]":
        count = 1 if estimate.single else len(estimate.model.strands(estimate)[1])  # type: ignore[attr-defined]
        return [cls(estimate, modes, strand) for strand in range(count)]

    def __call__(self, block: Block) -> Working:
        estimate, basis = self.estimate, self.estimate.basis
        if estimate.random is not None:
            return self._mixed(block, estimate.random.keys)
        if estimate.single:  # the sums are transformed instead, which spares a copy of X
            coefficients, slopes = basis.coefficients(estimate.theta), np.zeros(block.X.shape[1])
            slopes[basis.columns] = coefficients[basis.intercept :]
            eta = block.X @ slopes + coefficients[: basis.intercept].sum()
            eta += 0 if block.offset is None else block.offset
            _, residual, _, weight = estimate.model.derivatives(block.y, eta)
            residual, weight = block.weighted(residual), block.weighted(weight)
        else:
            model: Any = estimate.model
            direction = model.strands(estimate)[0][:, [self.strand]]
            residual, weight = (own[:, 0] for own in model.residuals(estimate, block, direction))
        return Working(weight, residual, block.X, block.X, residual)

    def _mixed(self, block: Block, known_keys: list[Array]) -> Working:
        view = replace(self.estimate, random=None).view(block)
        influence, effects, intercepts = view.X.copy(), np.zeros(len(block)), np.zeros(len(block))
        for known, modes, (keys, Z) in zip(known_keys, self.modes, block.random, strict=True):
            levels = locate(known, keys)
            for column, own in zip(Z.T, modes.transpose(1, 0, 2), strict=True):
                fitted = own[levels] * column[:, None]
                influence -= fitted[:, :-1]
                effects += fitted[:, -1]
                intercepts += fitted[:, -1] * (column == 1)
        offset = effects if view.offset is None else effects + view.offset
        _, remainder, _, weight = self.estimate.derivatives(replace(view, offset=offset))
        # Random intercepts stay in the means, whose correlation is what the model omits.
        return Working(weight, remainder + weight * intercepts, view.X, influence, remainder)

    def in_coordinates(self, sums: Array, weights: Array) -> Array:
        """Weighted sums of `Working.X`, in the fit's coordinates."""
        estimate: Any = self.estimate
        if estimate.random or estimate.single:
            return sums if estimate.random else estimate.basis.transform_sums(sums, weights)
        plain = estimate.basis.plain.transform_sums(sums, weights)
        leading, slopes = (own[self.strand] for own in estimate.model.strands(estimate)[1:])
        return np.column_stack([np.outer(weights, leading), np.kron(plain[:, 1:], slopes)])


@dataclass(frozen=True)
class Span:
    """The first time and the last."""

    first: float
    last: float

    @classmethod
    def of(cls, block: Block) -> "Span | None":
        if block.time is None or not np.isfinite(first := np.fmin.reduce(block.time)):
            return None
        return cls(first, np.fmax.reduce(block.time))

    def merge(self, other: "Span") -> "Span":
        return Span(min(self.first, other.first), max(self.last, other.last))

    def share(self, time: Array) -> Array:
        """How far each time is through the span. Rows with no time come last."""
        return np.fmin(np.maximum((time - self.first) / (self.last - self.first), 0), 1)


def station_sums(residuals: Residuals | None, block: Block) -> Sums | None:
    """Before there is a fit, the residual is the response itself, and X is as stored."""
    if block.station is None:
        return None
    if residuals is None:
        target = block.weighted(block.target)
        rows = Working(block.weighted(np.ones(len(block))), target, block.X, block.X, target)
    else:
        rows = residuals(block)
    starts, lengths = runs(block.station)

    def total(values: Array) -> Array:
        return np.add.reduceat(values, starts, dtype=float)

    sums = {"count": lengths, "weight": total(rows.weight), "residual": total(rows.residual)}
    even = residuals is None and block.weights is None
    sums["X"] = total(rows.X if even else rows.X * rows.weight[:, None])
    if residuals:
        sums["X"] = residuals.in_coordinates(sums["X"], sums["weight"])
    if rows.influence is not rows.X:
        sums["influence"] = total(rows.influence * rows.weight[:, None])
        sums["remainder"] = total(rows.remainder)
    if block.lat is not None and block.lon is not None:
        sums["place"] = np.column_stack([total(block.lat), total(block.lon)])
    return {name: GroupSums.of(block.station[starts], values) for name, values in sums.items()}


def after_fit(sums: Sums, estimate: Estimate) -> Sums:
    """Sums taken before a least-squares fit, as they would have been after it."""
    keys, weight = sums["weight"].keys, sums["weight"].values
    X = estimate.basis.transform_sums(sums["X"].values, weight)
    residual = sums["residual"].values - X @ estimate.theta
    return sums | {"X": GroupSums(keys, X), "residual": GroupSums(keys, residual)}


def locate(known: Array, keys: Array) -> Array:
    starts, lengths = runs(keys)
    return np.repeat(np.searchsorted(known, keys[starts]), lengths)
