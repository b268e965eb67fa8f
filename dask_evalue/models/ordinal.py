"""Proportional odds: the log odds of a level up to j are that level's cut less x'β."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit, logit

from dask_evalue.arrays import Array
from dask_evalue.block import Rows
from dask_evalue.models.categorical import Categorical
from dask_evalue.models.stacked import Terms
from dask_evalue.models.stacked_basis import StackedBasis


@dataclass(frozen=True)
class Ordinal(Categorical):
    name = "ordinal"
    ordered = True

    @property
    def predictors(self) -> list[str]:
        return ["|".join(pair) for pair in pairwise(self.levels)]

    @property
    def loadings(self) -> Array:
        return -np.ones((len(self.predictors), 1))

    @property
    def link(self) -> dict[str, Any]:
        return self.describe("Ordinal", list(self.levels))

    @staticmethod
    def outputs(eta: Array) -> Array:
        return np.diff(expit(eta), axis=1, prepend=0, append=1)

    def terms(self, y: Array, eta: Array) -> Terms:
        rows, below, size = np.arange(len(y)), y.astype(int), eta.shape[1] + 2
        cuts = np.column_stack([np.full(len(y), -np.inf), eta, np.full(len(y), np.inf)])
        low, high = cuts[rows, below], cuts[rows, below + 1]
        # The chance is expit(high) · expit(-low) · (1 - exp(low - high)), which loses no digits.
        loss = np.logaddexp(0, -high) + np.logaddexp(0, low) - np.log(-np.expm1(low - high))
        odds = 1 / np.expm1(high - low)
        shared = odds * (1 + odds)
        gradient, hessian = np.zeros((len(y), size)), np.zeros((len(y), size, size))
        gradient[rows, below], gradient[rows, below + 1] = expit(low) + odds, -expit(-high) - odds
        for own, other, cut in ((below, below + 1, low), (below + 1, below, high)):
            hessian[rows, own, own] = expit(cut) * expit(-cut) + shared
            hessian[rows, own, other] = -shared
        return Terms(loss, gradient[:, 1:-1], hessian[:, 1:-1, 1:-1])

    def start(self, rows: Rows, basis: StackedBasis) -> Array:
        return np.append(logit(np.cumsum(self.shares(rows))[:-1]), np.zeros(len(basis.columns)))
