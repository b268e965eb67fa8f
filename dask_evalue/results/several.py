"""Predictions of a model with several linear predictors: a column for each of its outputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.arrays import Array
from dask_evalue.models.gev import GEV
from dask_evalue.models.multinomial import Multinomial
from dask_evalue.models.naming import Naming
from dask_evalue.models.ordinal import Ordinal

_OUTPUTS: dict[str, Callable[[Array], Array]] = {
    "Multinomial": Multinomial.outputs,
    "Ordinal": Ordinal.outputs,
    "GEV": GEV.outputs,
    "Identity": np.asarray,
}


@dataclass(frozen=True)
class Several:
    link: Mapping[str, Any]
    linear: bool = False

    @classmethod
    def of(cls, link: Mapping[str, Any] | None, linear: bool = False) -> "Several | None":
        return cls(link, linear) if link and "predictors" in link else None

    @property
    def naming(self) -> Naming:
        return Naming(self.link["leading"], self.link["suffixes"])

    @property
    def outputs(self) -> list[str]:
        return self.link["predictors" if self.linear else "outputs"]

    def by_predictor(self, coefficients: Array) -> Array:
        """From coefficients along the last axis, each predictor's intercept and slopes along it."""
        loadings = np.array(self.link["loadings"])
        leading, slopes = np.split(coefficients, [len(loadings)], axis=-1)
        slopes = slopes.reshape(*slopes.shape[:-1], -1, loadings.shape[1]) @ loadings.T
        return np.moveaxis(np.concatenate([leading[..., None, :], slopes], axis=-2), -1, 0)

    def coefficients(self, coef: pd.Series) -> list[pd.Series]:
        start, suffixes = len(self.link["leading"]), self.link["suffixes"]
        names = [name.removesuffix(suffixes[0]) for name in coef.index[start :: len(suffixes)]]
        return [pd.Series(own, ["Intercept", *names]) for own in self.by_predictor(coef.to_numpy())]

    def finish(self, etas: Sequence[Array], offset: Any) -> dict[str, Array]:
        eta = np.stack(etas, axis=-1) + np.multiply.outer(offset, self.link["offset"])
        flat = eta.reshape(-1, eta.shape[-1])
        with np.errstate(invalid="ignore"):
            values = flat if self.linear else _OUTPUTS[self.link["name"]](flat)
        values[np.isnan(flat).any(axis=1)] = np.nan
        return {
            name: own.reshape(eta.shape[:-1])
            for name, own in zip(self.outputs, values.T, strict=True)
        }
