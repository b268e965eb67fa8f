"""The replicates of one submodel, and the e-values of the models nested in it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array, invert_upper, positive_qr
from dask_evalue.depth import Depth
from dask_evalue.selection.expansion import Expansion, Terms


@dataclass(frozen=True)
class Rule:
    """How e-values are computed."""

    depth: Depth
    drop: str
    seed: int


class Cloud:
    """The replicates θ̂ + τδ of the model `terms`, from an expansion with one subset."""

    def __init__(self, expansion: Expansion, terms: Terms, rule: Rule, tau: float) -> None:
        self.columns = expansion.columns(terms)
        self.rule = rule
        if 2 * len(self.columns) > expansion.deviations.shape[2]:
            raise ValueError(
                f"A cloud of {len(self.columns):,} columns needs n_resamples of at least "
                f"{2 * len(self.columns):,}, but it is {expansion.deviations.shape[2]:,}."
            )
        basis, root = positive_qr(expansion.root[:, self.columns])
        self.to_coefficients, self.from_coefficients = invert_upper(root), root
        if not rule.depth.affine_invariant:
            basis = basis @ self.to_coefficients.T
            self.to_coefficients = self.from_coefficients = np.eye(len(root))

        deviations = expansion.deviations[0] @ (tau * basis)
        self.covariance = _covariance(deviations[0])
        self.origin = np.zeros(len(root))
        if rule.depth.affine_invariant:
            # Leaving the estimate out spares the digits that a large t statistic would take.
            self.origin = expansion.response @ basis
        else:
            deviations += expansion.response @ basis
        reference, self.points = deviations
        self.prepared = rule.depth.prepare(self.points, reference, rule.seed)

    def depths(self, fixed: Mapping[int, float]) -> Array:
        """Each replicate's depth once the given columns are moved to the given constants."""
        if not fixed:
            return self.prepared.depths()
        where = [self.columns.index(column) for column in fixed]
        constraints, values = self.to_coefficients[where], np.array(list(fixed.values()))
        if self.rule.drop == "zero":
            directions = self.from_coefficients[:, where].T
        else:
            if len(where) > 1:  # collinear columns would make the system below singular
                orthonormal, mixing = np.linalg.qr(constraints.T)
                constraints, values = orthonormal.T, values @ invert_upper(mixing)
            along = constraints @ self.covariance
            directions = np.linalg.solve(along @ constraints.T, along)
        amounts = self.points @ constraints.T + (constraints @ self.origin - values)
        return self.prepared.moved(amounts, directions)

    def inflation(self) -> Array:
        """κ = C[j, j] · C⁻¹[j, j] for each coefficient. A zero drop breaks down at κ = 2."""
        forward, back = self.to_coefficients, self.from_coefficients
        variances = np.einsum("ij,ij->i", forward @ self.covariance, forward)
        return variances * np.einsum("ij,ij->j", back, np.linalg.solve(self.covariance, back))


def _covariance(points: Array) -> Array:
    mean = np.ones(len(points)) @ points / len(points)
    return points.T @ points / len(points) - np.outer(mean, mean)
