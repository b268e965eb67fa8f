"""Where a new observation should fall, allowing for its own noise and for the fit's error."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.errors import listing
from dask_evalue.models.links import inverse_link

_FAMILIES = ("gaussian", "binomial", "poisson", "gamma")


@dataclass(frozen=True)
class Interval:
    """The family's own distribution, widened to take in the variance of the fitted mean."""

    level: float
    family: str
    link: Mapping[str, Any]
    scale: float
    df: int

    @classmethod
    def of(cls, level: Any, family: str, link: Any, scale: float, df: int) -> "Interval":
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
            raise ValueError(f"interval must lie between 0 and 1, such as 0.9, not {level!r}.")
        known = [name for name in _FAMILIES if family.startswith(name)]
        if not known:
            raise ValueError(
                f"An interval needs the distribution of one of the families {listing(_FAMILIES)}, "
                f"but this fit is {family!r}. Leave interval out."
            )
        return cls(float(level), known[0], link, scale, max(df, 1))

    def __call__(self, rows: Mapping[str, Array]) -> dict[str, Array]:
        """`rows` have η, its variance, and a weight."""
        eta, error = rows["eta"], np.sqrt(rows["variance"])
        with np.errstate(all="ignore"):
            mean, below, above = (inverse_link(self.link, eta + k * error) for k in (0, -1, 1))
            tails = [(1 - self.level) / 2, (1 + self.level) / 2]
            noise, doubt = self.scale / rows["weight"], ((above - below) / 2) ** 2
            lower, upper = (self._quantile(p, mean, doubt, noise, rows["weight"]) for p in tails)
        return {"prediction": mean, "lower": lower, "upper": upper}

    def _quantile(self, p: float, mean: Array, doubt: Array, noise: Array, weight: Array) -> Array:
        from scipy import stats

        if self.family == "gaussian":
            return mean + stats.t.ppf(p, self.df) * np.sqrt(noise + doubt)
        if self.family == "binomial":  # the weight is the number of trials
            trials = np.maximum(np.round(weight), 1)
            return stats.binom.ppf(p, trials, mean) / trials
        if self.family == "gamma":
            variance = noise * mean**2 + (1 + noise) * doubt
            return stats.gamma.ppf(p, mean**2 / variance, scale=variance / mean)
        excess = np.maximum(
            (max(self.scale, 1) - 1) * mean * weight + doubt * weight**2, 1e-9 * mean * weight
        )
        count = mean * weight
        return stats.nbinom.ppf(p, count**2 / excess, count / (count + excess)) / weight
