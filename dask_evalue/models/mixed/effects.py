"""The random part of a fitted mixed model."""

from dataclasses import dataclass, replace

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block


@dataclass(frozen=True)
class RandomEffects:
    """Each list has one entry for each grouping factor."""

    keys: list[Array]
    modes: list[Array]
    relative_factors: list[Array]  # Λ, with covariance = scale · ΛΛ'
    reml_criterion: float
    boundary: bool
    outermost: int | None  # the factor whose levels are independent; None if factors are crossed
    whitening: Array | None = None  # by level, what V^(-1/2) takes from [X y]

    def remove(self, view: Block) -> Block:
        """Rows whose least-squares scores add up, within a group, to X'V⁻¹r."""
        levels = [np.searchsorted(k, f.keys) for k, f in zip(self.keys, view.random, strict=True)]
        if self.whitening is not None:
            taken = np.einsum("iq,iqk->ik", view.random[0].Z, self.whitening[levels[0]])
            return replace(view, X=view.X - taken[:, :-1], y=view.y - taken[:, -1])
        y = view.y
        for modes, level, factor in zip(self.modes, levels, view.random, strict=True):
            y = y - np.einsum("iq,iq->i", factor.Z, modes[level])
        return replace(view, y=y)
