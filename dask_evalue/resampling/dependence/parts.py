"""Add up the parts of the scores' covariance, and weigh the evidence for dependence.

Any leading axes are those of a batch of separate data sets.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_evalue.arrays import Array, variances

_RATIOS = np.geomspace(1.25, 1000, 30)  # by which dependence might inflate a variance


@dataclass(frozen=True)
class Part:
    """One independent share of the scores' covariance, in whitened coordinates."""

    covariance: Array
    freedom: Array  # of each coefficient's variance
    if_white: "Part | None" = None  # the same, were its units uncorrelated
    evidence: Array | None = None  # the Bayes factor for correlation, if any can be sought
    range: Array | float = 0.0


class Total(NamedTuple):
    surplus: Array  # over the units' own covariance; its positive part is the excess
    evidence: Array  # the mean of the Bayes factors
    doubt: Array  # by coefficient, the inflation that the models of the means leave possible
    freedom: Array
    shares: Array  # by part, and then coefficient
    costs: Array  # the same, of Satterthwaite's 1 / ν


def weigh(
    modelled: list[Part],
    sandwiches: list[Part],
    twice: Array | float,
    ordinary: Array,
    contrasts: Array,
    freedom: Array | float,
    used_up: Array | float,
    evidence: list[Array],
) -> Total:
    """`twice` is what two parts both count, and `ordinary` the units' own covariance, on `freedom`
    degrees. `used_up` is 1 / ν for a part whose means the fit used up.
    """

    def combine(parts: list[Part]) -> tuple[Array, Array, Array]:
        own = np.maximum([variances(part.covariance, contrasts) for part in parts], 0)
        shares = own / np.maximum(own.sum(axis=0), 1e-300)
        degrees = np.array([part.freedom for part in parts])
        costs = shares**2 * np.where(degrees > 0, 1 / np.maximum(degrees, 1e-300), used_up)
        return sum(part.covariance for part in parts) - twice, shares, costs  # type: ignore[return-value]

    total, shares, costs = combine(modelled + sandwiches)
    plain, _, plain_costs = combine([part.if_white or part for part in modelled] + sandwiches)
    base, least = variances(ordinary, contrasts), 1 / np.expand_dims(freedom, -1)
    inflated = _inflated(variances(plain, contrasts) / base, 1 / (plain_costs.sum(axis=0) + least))
    factors = [part.evidence for part in modelled if part.evidence is not None]
    return Total(
        total - ordinary,
        np.mean([*factors, inflated, *evidence], axis=0),
        variances(total - plain, contrasts) / base + 1,
        1 / np.maximum(costs.sum(axis=0), least),
        shares,
        costs,
    )


def _inflated(ratios: Array, freedom: Array) -> Array:
    """The Bayes factor for some variance's being inflated, taking each estimate as chi-squared."""
    logs = freedom[..., None] / 2 * (ratios[..., None] * (1 - 1 / _RATIOS) - np.log(_RATIOS))
    return np.exp(np.clip(logs, -50, 50)).mean(axis=(-2, -1))
