"""Newton's method with step halving, at one pass over the data a step."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from dask_evalue.arrays import Array, upper_root
from dask_evalue.block import Block, Rows, by_tile
from dask_evalue.errors import DataError
from dask_evalue.models.basis import Basis
from dask_evalue.models.protocol import Estimate, Model, weighted_derivatives, weighted_gram

MAX_PASSES = 100
TOLERANCE = 1e-12  # on the squared step, in standard errors


@dataclass(frozen=True)
class Slope:
    """The loss at one θ, and its derivatives."""

    loss: float
    gradient: Array  # downhill
    hessian: Array
    information: Array
    pearson: float

    @classmethod
    def of(cls, model: Model, basis: Basis, theta: Array, block: Block) -> "Slope":
        view = replace(block, X=basis.transform(block))
        with np.errstate(all="ignore"):  # a step that overflows is found by `finite`, and halved
            loss, score, curvature, information = weighted_derivatives(model, view, theta)
            hessian = weighted_gram(view.X, curvature)
            same = np.array_equal(curvature, information)
            expected = hessian if same else weighted_gram(view.X, information)
            pearson = np.sum(score**2 / information, where=information > 0)
            return cls(loss.sum(), score @ view.X, hessian, expected, pearson)

    def merge(self, other: "Slope") -> "Slope":
        with np.errstate(all="ignore"):
            return Slope(*(value + vars(other)[name] for name, value in vars(self).items()))

    @property
    def finite(self) -> bool:
        return all(np.isfinite(value).all() for value in vars(self).values())

    def root(self, exact: bool = True) -> Array | None:
        """The root of the Hessian or, where that is not positive definite, of the information."""
        for matrix in [self.hessian] * exact + [self.information]:
            try:
                return upper_root(matrix)
            except np.linalg.LinAlgError:
                continue
        return None

    def step(self, root: Array) -> Array:
        return linalg.cho_solve((root, False), self.gradient)


def slope_at(rows: Rows, model: Model, basis: Basis, theta: Array) -> Slope:
    return rows.total("newton", partial(by_tile, partial(Slope.of, model, basis, theta)))


def minimise(
    rows: Rows,
    model: Model,
    basis: Basis,
    start: Array,
    retreat: Array,
    *,
    unit_scale: bool = False,
    can_separate: bool = False,
) -> Estimate:
    """Descend from `start`, or from nearer to `retreat` if the loss is not finite there.

    With `unit_scale` the loss is a log likelihood as it stands. With `can_separate` the minimum
    may lie at infinity.
    """
    best: Estimate | None = None
    theta, drifting = start, 0
    for passes in range(1, MAX_PASSES + 1):
        slope = slope_at(rows, model, basis, theta)
        worse = best is not None and slope.loss > best.loss + 1e-10 * abs(best.loss)
        root = slope.root() if slope.finite and not worse else None
        if root is None:
            theta = (theta + (retreat if best is None else best.theta)) / 2
            continue
        dispersion = slope.pearson / (basis.count - basis.size)
        best = Estimate(model, basis, theta, root, slope.loss, dispersion, False, False, passes)
        step = slope.step(root)
        scale = basis.weight / basis.count if unit_scale else dispersion
        decrement = step @ slope.gradient
        # Separation shows as steps that move η as much as ever while the loss no longer falls.
        moved = np.linalg.norm(basis.working_root @ step) * (basis.count / basis.weight) ** 0.5
        adrift = can_separate and moved > 0.03
        drifting = drifting + 1 if adrift and decrement < 1e-7 * scale else 0
        if drifting == 3:
            return replace(best, separated=True)
        rounding = 1e-26 * np.sum((root @ theta) ** 2)
        if decrement <= TOLERANCE * scale + rounding and not adrift:
            return replace(best, theta=theta + step, converged=True)
        theta = theta + step
    if best is None:
        raise DataError(
            f"The {model.name} loss must be finite, with a positive Hessian, at some starting "
            "value, but it overflowed or was flat at every one tried. Check the response and "
            "the offset (which is on the scale of the link), or choose another link."
        )
    return best
