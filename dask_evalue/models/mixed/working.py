"""The passes of a generalised mixed model: its rows as weighted least squares sees them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dask_evalue.arrays import Array, merge
from dask_evalue.block import Block
from dask_evalue.models.basis import Basis
from dask_evalue.models.kernels import Kernel, Series
from dask_evalue.models.mixed.effects import fitted_effects
from dask_evalue.models.mixed.sums import CrossProducts
from dask_evalue.models.protocol import Derivatives, weighted_gram

_LEAST_CURVATURE = 1e-14


@dataclass(frozen=True)
class Conditional:
    """A row's loss, given the random effects."""

    kernel: Kernel
    log_shape: float

    @property
    def parameters(self) -> dict[str, float]:
        return {self.kernel.shape: float(np.exp(self.log_shape))} if self.kernel.shape else {}

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        loss, score, curvature, *_ = self.kernel.series(y, eta, np.ones(len(y)), self.log_shape)
        return Derivatives(loss, score, curvature, curvature)


@dataclass(frozen=True)
class Posterior:
    """The effects' conditional covariance: by level, and by pair of levels that share a row."""

    blocks: dict[tuple[int, int], Array]
    pairs: dict[tuple[int, int], Array]  # sorted, as `_pair_numbers` gives them

    @classmethod
    def of(cls, sums: CrossProducts, blocks: dict[tuple[int, int], Array]) -> "Posterior":
        return cls(blocks, {pair: _pair_numbers(*sums.between(*pair)[:2]) for pair in sums.pairs})

    def variances(self, levels: list[Array], block: Block) -> Array:
        """Of each row's Zb."""
        total = np.zeros(len(block))
        for (i, j), values in self.blocks.items():
            at = (
                levels[i]
                if i == j
                else np.searchsorted(self.pairs[i, j], _pair_numbers(levels[i], levels[j]))
            )
            form = np.einsum("ia,iab,ib->i", block.random[i].Z, values[at], block.random[j].Z)
            total += form * (1 + (i != j))
        return total


def _pair_numbers(first: Array, second: Array) -> Array:
    return (first.astype(np.int64) << 32) + second


@dataclass(frozen=True)
class Sums:
    """After X come three columns, each over its row's weight: the working residual; the pull of the
    log determinant on η; and the score's derivative in the log shape.
    """

    products: CrossProducts
    gram: Array  # without the terms in 1 / weight, which nothing depends on
    loss: float
    in_shape: Array  # the first and second derivative

    def merge(self, other: "Sums") -> "Sums":
        return Sums(**merge(vars(self), vars(other)))


class _Rows(NamedTuple):
    X: Array
    levels: list[Array]
    effects: Array
    eta: Array
    variances: Array
    weights: Array


@dataclass(frozen=True)
class State:
    model: Conditional
    basis: Basis
    keys: list[Array]
    beta: Array
    modes: list[Array]
    posterior: Posterior | None

    def _rows(self, block: Block) -> _Rows:
        X = self.basis.transform(block)
        levels = [_levels(known, f.keys) for known, f in zip(self.keys, block.random, strict=True)]
        effects = fitted_effects(self.modes, levels, block)
        eta = X @ self.beta + effects + (0 if block.offset is None else block.offset)
        variances = self.posterior.variances(levels, block) if self.posterior else 0 * eta
        return _Rows(X, levels, effects, eta, variances, block.weighted(np.ones(len(block))))

    def sums(self, block: Block) -> Sums:
        X, _, effects, eta, variances, weights = self._rows(block)
        kernel, at = self.model.kernel, self.model.log_shape
        with np.errstate(all="ignore"):
            if kernel.shape:
                series, slopes, bend = kernel.in_shape(block.y, eta, weights, at)
                in_shape = np.array([slopes.loss.sum() + variances @ slopes.curvature / 2, bend])
            else:
                series, in_shape = kernel.series(block.y, eta, weights, at), np.zeros(2)
                slopes = Series(*[0 * eta] * 5)
            W = np.maximum(series.curvature, _LEAST_CURVATURE)
            extra = np.column_stack(
                [series.score + W * effects, series.third * variances / 2, slopes.score]
            )
            size = X.shape[1]
            gram, columns = np.zeros((size + 3,) * 2), np.empty((len(X), size + 3))
            gram[:size, :size], gram[size:, :size] = weighted_gram(X, W), extra.T @ X
            gram[:size, size:] = gram[size:, :size].T
            gram[size, size] = effects @ (series.score + extra[:, 0])
            gram[size, size + 1] = gram[size + 1, size] = effects @ extra[:, 1]
            columns[:, :size], columns[:, size:] = X, extra / W[:, None]
            products = CrossProducts.with_columns(replace(block, weights=W), columns)
        return Sums(products, gram, series.loss.sum(), in_shape)

    def bends(self, column_modes: tuple[Array, ...], block: Block) -> tuple[Array, dict]:
        """For the log determinant's Hessian in β: its sum over rows, and how Z'WZ moves with β.

        `column_modes` are those of the columns of `sums`.
        """
        X, levels, _, eta, variances, weights = self._rows(block)
        series, size = (
            self.model.kernel.series(block.y, eta, weights, self.model.log_shape),
            X.shape[1],
        )
        fitted: Any = sum(
            np.einsum("iq,iqk->ik", factor.Z, modes[level])
            for factor, modes, level in zip(block.random, column_modes, levels, strict=True)
        )
        moved = X - fitted[:, :size]  # η's derivative in β, with the modes following
        own = weighted_gram(
            moved, series.fourth * variances / 2 - series.third * fitted[:, size + 1]
        )
        moved *= series.third[:, None]
        return own, CrossProducts.moving(block, moved)


def _levels(known: Array, keys: Array) -> Array:
    if known[-1] - len(known) + 1 == known[0]:  # levels that are counted need no search
        return keys - known[0]
    return np.searchsorted(known, keys)
