"""The profiled REML and ML criteria, with their gradients. No rows are read.

With V = I + ZΛΛ'Z', the largest factor is eliminated first: its block of Z'Z is block diagonal,
so that is a batch of small inverses. The other factors form the "rest", a Schur complement.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from dask_evalue.arrays import Array, upper_root
from dask_evalue.models.mixed.blocks import (
    Components,
    Pairs,
    block_diagonal,
    from_blocks,
    inner,
    invert_batch,
)
from dask_evalue.models.mixed.sums import CrossProducts

_LEVELS_AT_ONCE = 4096


@dataclass(frozen=True)
class Solution:
    """Everything that follows from one value of the relative covariance factors Λ."""

    criterion: float
    gradients: list[Array]  # in each factor's Λ
    root: Array  # of X'V⁻¹X
    step: Array  # the generalised least-squares coefficients
    rss: float
    effects: list[Array]  # the conditional modes, by level


class Reduced(NamedTuple):
    gram: Array
    log_determinant: float  # of V
    traces: dict[int, Array]  # half its gradient in each factor's Λ
    images: Callable[[Array], dict[int, Any]]


class Criterion:
    def __init__(self, sums: CrossProducts, count: int) -> None:
        self.sums, self.count = sums, count
        self.shapes = [level.values.shape[:2] for level in sums.levels]
        self._last: tuple[list[Array], _Rest] | None = None
        self.first, *self.rest = np.argsort([-g * q for g, q in self.shapes], kind="stable")
        self.own = np.ascontiguousarray(sums.between(self.first, self.first)[2])
        self.fixed = self._with_fixed(self.first)
        if self.rest:
            self.cross = sparse.hstack([self._sparse(self.first, j) for j in self.rest], "csr")
            self.rest_own = sparse.block_array(
                [[self._sparse(i, j) for j in self.rest] for i in self.rest], format="csr"
            )
            width = self.fixed.shape[2]
            self.rest_fixed = np.vstack([self._with_fixed(i).reshape(-1, width) for i in self.rest])
            self.ends = np.cumsum([np.prod(self.shapes[i]) for i in self.rest])
            touching, within = self.cross.copy(), self.rest_own.copy()
            touching.data[:], within.data[:] = 1, 1  # a sum that happens to be zero still links
            self.components = Components(touching.T @ touching + within)
            self.pairs = Pairs(self.cross, self.own.shape[1], self.components.dense)

    def _with_fixed(self, factor: int) -> Array:
        return self.sums.levels[factor].values[:, :, self.shapes[factor][1] :]

    def _sparse(self, i: int, j: int) -> Any:
        return from_blocks(*self.sums.between(i, j), (self.shapes[i][0], self.shapes[j][0]))

    def reduce(self, factors: list[Array], gram: Array) -> "Reduced":
        """The columns' Gram matrix under V⁻¹, where `gram` is their plain one."""
        lead = factors[self.first]
        shrink, keep, log_determinant = self._eliminate(lead)
        reduced, rest = gram.copy(), None
        for levels in self._batches():
            flat = self.fixed[levels].reshape(-1, len(gram))
            reduced -= flat.T @ (shrink[levels] @ self.fixed[levels]).reshape(flat.shape)
        traces = {self.first: np.einsum("gij,gjk->ik", keep, self.own, optimize=True) @ lead}

        if self.rest:
            rest = self._rest(factors, shrink, keep)
            log_determinant += rest.log_determinant
            reduced -= rest.fixed.T @ rest.solved
            traces[self.first] -= rest.first_trace @ lead
            traces |= rest.traces
        return Reduced(
            reduced, log_determinant, traces, partial(self._images, keep=keep, rest=rest)
        )

    def solve(self, factors: list[Array], gram: Array, mixing: Array, reml: bool) -> Solution:
        """The fit on the columns `[X y] @ mixing`, where `gram` is that of [X y]."""
        reduced, log_determinant, traces, images_of = self.reduce(factors, gram)
        full_root = upper_root(mixing.T @ reduced @ mixing)
        root, rss = full_root[:-1, :-1], full_root[-1, -1] ** 2
        freedom = self.count - len(root) * reml
        criterion = log_determinant - self.sums.log_weights
        criterion += freedom * (1 + np.log(2 * np.pi * rss / freedom))
        criterion += 2 * np.log(root.diagonal()).sum() * reml

        # The last column of `axes` gives the residual; the others orthonormalise X under V⁻¹.
        axes = linalg.solve_triangular(full_root, np.eye(len(full_root)))
        step = -axes[:-1, -1] * np.sqrt(rss)
        axes[:, -1] *= np.sqrt(freedom)
        axes = mixing @ (axes if reml else axes[:, -1:])
        images = images_of(axes)
        gradients, effects = [], []
        for index, factor in enumerate(factors):
            spread, residual = images[index]
            gradients.append(2 * (traces[index] - spread @ factor))
            effects.append(residual @ (factor @ factor.T) * np.sqrt(rss / freedom))
        return Solution(float(criterion), gradients, root, step, rss, effects)

    def modes(self, factors: list[Array], mixing: Array) -> tuple[Array, ...]:
        """For each factor and level, the conditional modes of each column of `[X y] @ mixing`."""
        shrink, keep, _ = self._eliminate(factors[self.first])
        image, found = self.fixed @ mixing, {}
        if self.rest:
            absorbed = self._rest(factors, shrink, keep).solved @ mixing
            image -= (self.cross @ absorbed).reshape(image.shape)
            for index, piece in zip(self.rest, np.split(absorbed, self.ends[:-1]), strict=True):
                found[index] = piece.reshape(*self.shapes[index], -1)
        found[self.first] = shrink @ image
        return tuple(found[index] for index in range(len(factors)))

    def posterior(self, factors: list[Array]) -> dict[tuple[int, int], Array]:
        """The effects' conditional covariance, in the blocks where `sums.between` has Z'Z."""
        shrink, keep, _ = self._eliminate(factors[self.first])
        if not self.rest:
            return {(0, 0): shrink}
        rest, first = self._rest(factors, shrink, keep), self.first
        among, across = rest.among, -(rest.shrunk @ rest.among)
        starts = dict(zip(self.rest, [0, *self.ends], strict=False)) | {first: 0}

        def blocks(matrix: Any, i: int, j: int) -> Array:
            rows, columns, values = self.sums.between(i, j)
            _, height, width = values.shape
            a = starts[i] + rows[:, None, None] * height + np.arange(height)[:, None]
            b = starts[j] + columns[:, None, None] * width + np.arange(width)
            return np.reshape(
                matrix[tuple(k.ravel() for k in np.broadcast_arrays(a, b))], values.shape
            )

        found = {(first, first): shrink.copy()}
        for j in self.rest:
            own = blocks(across, first, j)
            update = own @ blocks(rest.shrunk, first, j).transpose(0, 2, 1)
            np.subtract.at(found[first, first], self.sums.between(first, j)[0], update)
            found[min(first, j), max(first, j)] = own if first < j else own.transpose(0, 2, 1)
            found |= {(i, j): blocks(among, i, j) for i in self.rest if i <= j}
        return found

    def _rest(self, factors: list[Array], shrink: Array, keep: Array) -> "_Rest":
        """The optimum is asked for again and again."""
        if not (self._last and all(map(np.array_equal, self._last[0], factors))):
            self._last = None  # so that two are never held
            self._last = factors, _Rest(self, factors, shrink, keep)
        return self._last[1]

    def _eliminate(self, lead: Array) -> tuple[Array, Array, float]:
        inverse, log_determinant = invert_batch(_congruent(self.own, lead) + np.eye(len(lead)))
        shrink = _congruent(inverse, lead.T)  # V₁⁻¹ = I - Z₁ shrink Z₁'
        keep = np.eye(len(lead)) - self.own @ shrink  # Z₁'V₁⁻¹ = keep Z₁'
        return shrink, keep, log_determinant

    def _batches(self) -> list[slice]:
        starts = range(0, len(self.own), _LEVELS_AT_ONCE)
        return [slice(start, start + _LEVELS_AT_ONCE) for start in starts]

    def _images(self, axes: Array, keep: Array, rest: "_Rest | None") -> dict[int, Any]:
        """For each factor, from U = Z'V⁻¹[X y] axes: the sum of UU' over levels, and U's end."""
        width = self.own.shape[1]
        spread, residuals = np.zeros((width, width)), []
        absorbed = None if rest is None else rest.solved @ axes
        for levels in self._batches():
            image = self.fixed[levels].reshape(-1, len(axes)) @ axes
            if absorbed is not None:
                image -= self.cross[levels.start * width : levels.stop * width] @ absorbed
            image = keep[levels] @ image.reshape(-1, width, axes.shape[1])
            spread += _spread(image)
            residuals.append(image[:, :, -1].copy())
        images = {self.first: (spread, np.concatenate(residuals))}
        if rest is not None:
            pieces = np.split(rest.fixed @ axes - rest.own @ absorbed, self.ends[:-1])
            for index, piece in zip(self.rest, pieces, strict=True):
                image = piece.reshape(*self.shapes[index], -1)
                images[index] = _spread(image), image[:, :, -1]
        return images


class _Rest:
    """The other factors' equations, once the first is eliminated."""

    def __init__(self, whole: Criterion, factors: list[Array], shrink: Array, keep: Array) -> None:
        shrunk = block_diagonal(shrink) @ whole.cross
        self.own = whole.rest_own - whole.pairs.outer(shrink)  # Z₂'V₁⁻¹Z₂
        self.fixed = whole.rest_fixed - shrunk.T @ whole.fixed.reshape(shrunk.shape[0], -1)
        tiled = [np.tile(factors[i], (whole.shapes[i][0], 1, 1)) for i in whole.rest]
        scale = sparse.block_diag([block_diagonal(blocks) for blocks in tiled], "csr")
        turned = scale.T.tocsr()
        half = _transposed(turned @ self.own)
        identity = sparse.eye_array(scale.shape[0], format="csr")
        inverse, self.log_determinant = whole.components.invert(turned @ half + identity)
        self.shrunk, self.among = shrunk, scale @ _transposed(scale @ inverse)
        self.solved = self.among @ self.fixed
        self.first_trace = (keep @ whole.pairs.inner(self.among) @ keep.mT).sum(axis=0)

        # Half the derivative of the log determinant in Λ₂ is the block diagonal of half @ inverse.
        self.traces = {}
        for index, end in zip(whole.rest, whole.ends, strict=True):
            levels, size = whole.shapes[index]
            parts = [slice(end - levels * size + a, end, size) for a in range(size)]
            self.traces[index] = np.array(
                [[inner(half[a], inverse[b]) for b in parts] for a in parts]
            )


def _transposed(matrix: Any) -> Any:
    return matrix.T.tocsr() if sparse.issparse(matrix) else np.ascontiguousarray(matrix.T)


def _congruent(matrices: Array, factor: Array) -> Array:
    """factor' M factor for each M, as one product."""
    flat = matrices.reshape(len(matrices), -1) @ np.kron(factor, factor)
    return flat.reshape(matrices.shape)


def _spread(images: Array) -> Array:
    flat = images.transpose(1, 0, 2).reshape(images.shape[1], -1)
    return flat @ flat.T
