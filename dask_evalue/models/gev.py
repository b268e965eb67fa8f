"""The generalised extreme value distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Rows
from dask_evalue.models.protocol import Estimate
from dask_evalue.models.stacked import Stacked, Terms
from dask_evalue.models.stacked_basis import StackedBasis


@dataclass(frozen=True)
class GEV(Stacked):
    """A family for block maxima, whose location depends on the terms. `"gev"` is `GEV()`.

    The shape is positive for a heavy tail, which is minus scipy's ``c``.

    Parameters
    ----------
    scale : bool
        Whether the logarithm of the scale depends on them too.

    Examples
    --------
    >>> maxima = data.assign(peak=data["enso"] + rng.gumbel(size=len(data))).drop(columns="rain")
    >>> de.select("peak ~ .", maxima, family=de.GEV(scale=True)).selected
    ['enso']
    """

    scale: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.scale, bool | np.bool_):
            raise TypeError(f"scale must be True or False, but it is {self.scale!r}.")

    @property
    def name(self) -> str:
        return "gev" + " (varying scale)" * self.scale

    @property
    def predictors(self) -> list[str]:
        return ["location", "log scale", "shape"]

    @property
    def loadings(self) -> Array:
        return np.eye(3, 1 + self.scale)

    @property
    def link(self) -> dict[str, Any]:
        return self.describe("GEV", ["location", "scale", "shape"])

    @staticmethod
    def outputs(eta: Array) -> Array:
        return np.column_stack([eta[:, 0], np.exp(eta[:, 1]), eta[:, 2]])

    def terms(self, y: Array, eta: Array) -> Terms:
        """Through the Gumbel variate u = log(1 + ξz) / ξ, by its series where ξz is small."""
        location, log_scale, shape = eta.T
        precision = np.exp(-log_scale)
        z = (y - location) * precision
        a = shape * z
        near, u_z = abs(a) < 1e-3, 1 / (1 + a)
        u = np.where(near, z * (1 - a / 2 + a**2 / 3 - a**3 / 4), np.log1p(a) / shape)
        u_s = np.where(near, z**2 * (2 * a / 3 - 1 / 2 - 3 * a**2 / 4), (z * u_z - u) / shape)
        u_ss = np.where(near, z**3 * (2 / 3 - 3 * a / 2), (-((z * u_z) ** 2) - 2 * u_s) / shape)

        z_1 = np.array([-precision, -z])  # in the location and the log scale
        first, second = np.vstack([u_z * z_1, u_s]), np.empty((3, 3, len(y)))
        second[:2, :2] = -shape * u_z**2 * z_1[:, None] * z_1
        second[:2, :2] += u_z * np.array([[0 * z, precision], [precision, z]])
        second[2, :2] = second[:2, 2] = -z * u_z**2 * z_1
        second[2, 2] = u_ss

        tail = np.exp(-u)
        gradient = (1 + shape - tail) * first + np.array([0 * u, 1 + 0 * u, u])
        hessian = (1 + shape - tail) * second + tail * first[:, None] * first
        hessian[2] += first
        hessian[:, 2] += first
        # Below a shape of -1 the likelihood has no maximum.
        loss = np.where(shape > -1, log_scale + (1 + shape) * u + tail, np.inf)
        return Terms(loss, gradient.T, hessian.transpose(2, 0, 1))

    def start(self, rows: Rows, basis: StackedBasis) -> Array:
        """Gumbel's distribution about the least-squares fit, under which any row is possible."""
        plain, slopes = basis.plain, np.zeros((len(basis.plain.columns), basis.width))
        scale, fitted = np.sqrt(6 * plain.rss / plain.weight) / np.pi, plain.least_squares()
        slopes[:, 0] = fitted[1:]
        return np.append(
            [fitted[0] - np.euler_gamma * scale, np.log(max(scale, 1e-300)), 0], slopes
        )

    def retreat(self, near: Estimate, basis: StackedBasis) -> Array:
        return self.start(None, basis)  # type: ignore[arg-type]
