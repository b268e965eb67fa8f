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
class Noise:
    """The distribution of a response about its mean."""

    family: str
    scale: float
    df: int

    @classmethod
    def of(cls, family: str, scale: float, df: int) -> "Noise | None":
        """None for a model that has no distribution, such as a robust one."""
        name = family.partition(" ")[0]
        return cls(name, scale, max(df, 1)) if name in _FAMILIES else None

    def distribution(self, mean: Array, weight: Array, doubt: Any = 0.0) -> tuple[Any, Any]:
        """SciPy's, of the response times the second value. `doubt` is the mean's variance."""
        from scipy import stats

        noise = self.scale / weight
        if self.family == "gaussian":
            return stats.t(self.df, mean, np.sqrt(noise + doubt)), 1.0
        if self.family == "gamma":
            variance = noise * mean**2 + (1 + noise) * doubt
            return stats.gamma(mean**2 / variance, scale=variance / mean), 1.0
        if self.family == "binomial":  # the weight is the number of trials
            trials = np.maximum(np.round(weight), 1)
            return stats.binom(trials, mean), trials
        # With no excess over the Poisson's variance, the negative binomial is the Poisson.
        count = mean * weight
        excess = max(self.scale - 1, 1e-9) * count + doubt * weight**2
        return stats.nbinom(count**2 / excess, count / (count + excess)), weight

    def normal_scores(self, observed: Array, mean: Array, weight: Array) -> Array:
        """Randomised quantile residuals, which are standard normal if the model is right."""
        from scipy import stats

        with np.errstate(all="ignore"):
            distribution, factor = self.distribution(mean, weight)
            below, above = distribution.cdf(observed * factor), distribution.sf(observed * factor)
            if self.family in ("binomial", "poisson"):
                count = np.round(observed * factor)
                share = np.random.default_rng(0).random(len(count)) * distribution.pmf(count)
                below, above = distribution.cdf(count) - share, distribution.sf(count) + share
        below, above = np.clip([below, above], 1e-300, 1)
        return np.where(below < above, stats.norm.ppf(below), stats.norm.isf(above))


@dataclass(frozen=True)
class Interval:
    """The family's own distribution, widened to take in the variance of the fitted mean."""

    level: float
    noise: Noise
    link: Mapping[str, Any]

    @classmethod
    def of(cls, level: Any, noise: Noise | None, link: Mapping[str, Any]) -> "Interval":
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
            raise ValueError(f"interval must lie between 0 and 1, such as 0.9, not {level!r}.")
        if noise is None:
            raise ValueError(
                f"An interval needs a fit in one of the families {listing(_FAMILIES)}, which say "
                "how a response is spread, but this fit is not. Leave interval out."
            )
        return cls(float(level), noise, link)

    def __call__(self, rows: Mapping[str, Array]) -> dict[str, Array]:
        """`rows` have η, its variance, and a weight."""
        eta, error = rows["eta"], np.sqrt(rows["variance"])
        with np.errstate(all="ignore"):
            mean, below, above = (inverse_link(self.link, eta + k * error) for k in (0, -1, 1))
            doubt = ((above - below) / 2) ** 2
            distribution, factor = self.noise.distribution(mean, rows["weight"], doubt)
            lower, upper = distribution.interval(self.level)
            return {"prediction": mean, "lower": lower / factor, "upper": upper / factor}
