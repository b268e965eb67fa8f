"""τ, and the cut on |t| that it amounts to."""

from dataclasses import dataclass

from dask_evalue.depth import Depth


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
