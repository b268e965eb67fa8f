"""The stepwise search on |t|, with every cell taking its own step at once."""

from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array, invert_upper
from dask_evalue.compiling import compiled
from dask_evalue.selection.stepwise import ROUNDING


@dataclass
class Sweeps:
    """As `Sweep`, by cell."""

    design: Array
    state: Array
    inside: Array
    explained: Array

    @classmethod
    def of(cls, root: Array, response: Array, covariance: Array, full: bool) -> "Sweeps":
        design = np.ascontiguousarray((root / np.linalg.norm(root, axis=1, keepdims=True)).mT)
        axes = invert_upper(design.mT) if full else design
        state = np.concatenate([axes, axes @ covariance, axes @ response[:, :, None]], axis=-1)
        state, explained = np.ascontiguousarray(state), np.vecdot(response, response) * full
        return cls(design, state, np.full(response.shape, full), explained)

    @property
    def axes(self) -> Array:
        return self.state[:, :, : self.inside.shape[1]]

    @property
    def effects(self) -> Array:
        return self.state[:, :, -1]

    def take(self, cells: Array) -> "Sweeps":
        return Sweeps(*(values[cells] for values in vars(self).values()))

    def squares(self) -> Array:
        """Each term's robust t²."""
        images = self.state[:, :, self.inside.shape[1] : -1]
        return self.effects**2 / np.maximum(np.einsum("cij,cij->ci", self.axes, images), 1e-150)

    def toggle(self, columns: Array, moving: Array) -> None:
        _toggle(self.design, self.state, self.inside, self.explained, columns, moving)

    def move_to(self, inside: Array) -> "Sweeps":
        while (apart := self.inside != inside).any():
            self.toggle(apart.argmax(axis=-1), apart.any(axis=-1))
        return self

    def mixing(self) -> tuple[Array, Array]:
        """By (own, rival), the multiple of own's axis that a rival's gains with own out; and the
        axes' squared lengths.
        """
        lengths = np.einsum("cij,cij->ci", self.axes, self.axes)
        return self.axes @ self.design.mT / lengths[:, :, None], lengths

    def best_swaps(self) -> tuple[Array, Array, Array]:
        """The column that leaves, the one that enters, and whether that improves the fit."""
        mix, lengths = self.mixing()
        own, own_length = self.effects[:, :, None], lengths[:, :, None]
        gains = (own.mT + mix * own) ** 2 / (own_length.mT + mix**2 * own_length)
        gains -= own**2 / own_length
        gains = np.where(self.inside[:, :, None] & ~self.inside[:, None], gains, 0)
        gains = gains.reshape(len(gains), -1)
        better = gains.max(axis=-1) > abs(self.explained) * ROUNDING
        return *np.divmod(gains.argmax(axis=-1), lengths.shape[1]), better


@compiled
def _toggle(
    design: Array, state: Array, inside: Array, explained: Array, columns: Array, moving: Array
) -> None:
    size, width = state.shape[1:]
    for cell in range(len(state)):
        if not moving[cell]:
            continue
        column, length = columns[cell], 0.0
        pivot, leaving = state[cell, column], inside[cell, column]
        for k in range(size):
            length += pivot[k] ** 2
        explained[cell] += pivot[-1] ** 2 / length * (-1 if leaving else 1)
        for other in range(size):
            own, loading = state[cell, other], 0.0
            if other == column:
                continue
            for k in range(size):
                if inside[cell, other] == leaving:
                    loading += own[k] * pivot[k]
                elif leaving:
                    loading -= design[cell, other, k] * pivot[k]
                else:
                    loading += own[k] * design[cell, column, k]
            for k in range(width):
                own[k] -= loading / length * pivot[k]
        for k in range(width):
            pivot[k] /= length
        inside[cell, column] = not leaving


def search(root: Array, response: Array, covariance: Array, cuts: Array) -> Array:
    """As `stepwise.search`. `cuts` are by cell and term."""
    forward = _descend(Sweeps.of(root, response, covariance, False), cuts, [])
    backward = _descend(Sweeps.of(root, response, covariance, True), cuts, [forward.inside])
    noise = np.trace(covariance, axis1=1, axis2=2) / covariance.shape[1]
    costs = [np.vecdot(end.inside, cuts**2) - end.explained / noise for end in (forward, backward)]
    return np.where((costs[0] <= costs[1])[:, None], forward.inside, backward.inside)


def _descend(sweeps: Sweeps, cuts: Array, visited: list[Array]) -> Sweeps:
    active = np.ones(len(cuts), dtype=bool)
    while (active := active & ~among(sweeps.inside, visited)).any():
        visited.append(sweeps.inside.copy())
        strengths = sweeps.squares() / cuts**2
        inner = np.where(sweeps.inside, strengths, np.inf)
        outer = np.where(sweeps.inside, -np.inf, strengths)
        dropping = inner.min(axis=-1) <= 1
        columns = np.where(dropping, inner.argmin(axis=-1), outer.argmax(axis=-1))
        stuck = np.flatnonzero(active & ~dropping & (outer.max(axis=-1) <= 1))
        if len(stuck):
            leaving, swapping = np.zeros_like(columns), np.zeros_like(active)
            leaving[stuck], columns[stuck], swapping[stuck] = sweeps.take(stuck).best_swaps()
            active[stuck] = swapping[stuck]
            if swapping.any():
                sweeps.toggle(leaving, swapping)
        sweeps.toggle(columns, active)
    return sweeps


def among(models: Array, visited: list[Array]) -> Array:
    """Whether each cell's model is one that it has had."""
    return (np.reshape(visited, (-1, *models.shape)) == models).all(axis=-1).any(axis=0)
