"""The multinomial logit. Each level after the first has its log odds against the first."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Rows
from dask_evalue.models.categorical import Categorical
from dask_evalue.models.stacked import Terms
from dask_evalue.models.stacked_basis import StackedBasis


@dataclass(frozen=True)
class Multinomial(Categorical):
    name = "multinomial"

    @property
    def predictors(self) -> list[str]:
        return list(self.levels[1:])

    @property
    def offset_loadings(self) -> Array:
        return np.ones(len(self.predictors))

    @property
    def link(self) -> dict[str, Any]:
        return self.describe("Multinomial", list(self.levels))

    @staticmethod
    def outputs(eta: Array) -> Array:
        return np.exp(_log_chances(eta))

    def terms(self, y: Array, eta: Array) -> Terms:
        logs, level, own = _log_chances(eta), y.astype(int), np.arange(eta.shape[1])
        chances = np.exp(logs[:, 1:])
        hessian = -chances[:, :, None] * chances[:, None]
        hessian[:, own, own] += chances
        return Terms(
            -logs[np.arange(len(y)), level], chances - (level[:, None] == own + 1), hessian
        )

    def start(self, rows: Rows, basis: StackedBasis) -> Array:
        shares = self.shares(rows)
        return np.append(np.log(shares[1:] / shares[0]), np.zeros(len(basis.columns)))


def _log_chances(eta: Array) -> Array:
    logits = np.vstack([np.zeros(len(eta)), eta.T])
    logits -= logits.max(axis=0)
    return (logits - np.log(np.exp(logits).sum(axis=0))).T
