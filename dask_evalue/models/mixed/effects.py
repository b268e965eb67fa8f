"""The random part of a fitted mixed model."""

from collections.abc import Sequence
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
    independent_root: Array  # of the Hessian, were the rows independent
    independent_dispersion: float
    column_modes: tuple[Array, ...] = ()  # of the columns, if they are not a function of the sums
    whitening: Array | None = None  # by level, what V^(-1/2) takes from [X y]

    def remove(self, view: Block) -> Block:
        """Rows whose least-squares scores add up, within a group, to X'V⁻¹r."""
        levels = [np.searchsorted(k, f.keys) for k, f in zip(self.keys, view.random, strict=True)]
        if self.whitening is not None:
            taken = np.einsum("iq,iqk->ik", view.random[0].Z, self.whitening[levels[0]])
            return replace(view, X=view.X - taken[:, :-1], y=view.y - taken[:, -1])
        effects = fitted_effects(self.modes, levels, view)
        return replace(view, offset=effects if view.offset is None else view.offset + effects)


def fitted_effects(modes: Sequence[Array], levels: Sequence[Array], block: Block) -> Array:
    """Zb."""
    parts = zip(modes, levels, block.random, strict=True)
    return np.sum([np.einsum("iq,iq->i", f.Z, own[level]) for own, level, f in parts], axis=0)
