"""Newton's method with step halving, at one pass over the data a step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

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


class Trial(NamedTuple):
    """What one pass says of a θ, or of a batch of them. The loss is NaN where θ is unusable."""

    loss: float | Array
    step: Array
    finished: bool | Array
    estimate: Estimate | None = None


def descend(attempt: Callable[[Array], Trial], start: Array, retreat: Array) -> tuple[Array, Trial]:
    """The last θ and its trial. A step that does not lower the loss is halved toward the last good
    θ, which at first is `retreat`.
    """
    theta, accepted, lowest, best = start, retreat, np.full(start.shape[:-1], np.inf), None
    for passes in range(1, MAX_PASSES + 1):
        trial = attempt(theta)
        good = np.asarray(trial.loss <= lowest + 1e-10 * abs(lowest))
        if trial.estimate and good:
            best = replace(trial.estimate, n_iterations=passes)
        accepted, lowest = (
            np.where(good[..., None], theta, accepted),
            np.where(good, trial.loss, lowest),
        )
        theta = np.where(good[..., None], theta + trial.step, (theta + accepted) / 2)
        if (finished := good & trial.finished).all():
            break
    return theta, trial._replace(finished=finished, estimate=best)


class Smooth:
    """A model whose loss is not quadratic, so that it matters where the loss is expanded."""

    def slope(self: Any, rows: Rows, basis: Basis, theta: Array) -> Slope:
        return rows.total("newton", partial(by_tile, partial(Slope.of, self, basis, theta)))

    def estimate_at(self: Any, basis: Basis, theta: Array, slope: Slope, root: Array) -> Estimate:
        dispersion = slope.pearson / (basis.count - basis.size)
        return Estimate(self, basis, theta, root, slope.loss, dispersion)

    def minimise(
        self: Any,
        rows: Rows,
        basis: Basis,
        start: Array,
        retreat: Array,
        *,
        unit_scale: bool = False,
        can_separate: bool = False,
    ) -> Estimate:
        """With `unit_scale` the loss is a log likelihood as it stands. With `can_separate` the
        minimum may lie at infinity.
        """
        drifting = 0

        def attempt(theta: Array) -> Trial:
            nonlocal drifting
            slope = self.slope(rows, basis, theta)
            if not slope.finite or (root := slope.root()) is None:
                return Trial(np.nan, 0 * theta, False)
            estimate, step = self.estimate_at(basis, theta, slope, root), slope.step(root)
            scale = basis.weight / basis.count if unit_scale else estimate.dispersion
            decrement = step @ slope.gradient
            # Separation shows as steps that move η as much as ever while the loss no longer falls.
            moved = np.linalg.norm(basis.working_root @ step) * (basis.count / basis.weight) ** 0.5
            adrift = can_separate and moved > 0.03
            drifting = drifting + 1 if adrift and decrement < 1e-7 * scale else 0
            settled = decrement <= TOLERANCE * scale + 1e-26 * np.sum((root @ theta) ** 2)
            return Trial(slope.loss, step, drifting >= 3 or (settled and not adrift), estimate)

        theta, last = descend(attempt, start, retreat)
        if last.estimate is None:
            raise DataError(
                f"The {self.name} loss must be finite, with a positive Hessian, at some starting "
                "value, but it overflowed or was flat at every one tried. Check the response and "
                "the offset (which is on the scale of the link), or choose another link."
            )
        if last.finished and drifting < 3:
            return replace(last.estimate, theta=theta)
        return replace(last.estimate, converged=False, separated=drifting >= 3)
