"""τ, and the cut on |t| that it amounts to."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dask_evalue.arrays import Array
from dask_evalue.depth import Depth

_FAMILYWISE_ERROR = 0.05


@dataclass(frozen=True)
class Scale:
    """Either a τ, whose cut depends on the cloud's dimension, or a cut, whose τ does."""

    depth: Depth
    value: float
    is_cut: bool = False

    def tau(self, dimension: int) -> float:
        return self.value / self.depth.cut(max(dimension, 1)) if self.is_cut else self.value

    def cut(self, dimension: int) -> float:
        return self.value if self.is_cut else self.value * self.depth.cut(max(dimension, 1))


def automatic_cut(n: int, n_terms: int, freedom: float) -> float:
    """√(log n + log p), carried from the normal to Student's t at the same tail probability."""
    tail = special.ndtr(-np.sqrt(np.log(n * max(n_terms, 1))))
    return float(-special.stdtrit(freedom, tail))


def strict_cut(n_terms: int, freedom: float) -> float:
    """Bonferroni's cut, which one run in twenty passes by chance at the most."""
    return float(-special.stdtrit(freedom, _FAMILYWISE_ERROR / 2 / max(n_terms, 1)))


def leniency(evidence: Array, n: int, n_terms: int) -> Array:
    """How much lower the automatic cut is for terms that have only `evidence` rows' worth."""
    return np.sqrt(np.log(evidence * n_terms) / np.log(n * n_terms))
