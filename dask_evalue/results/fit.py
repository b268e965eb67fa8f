"""A fitted model, in the data's units."""

from dataclasses import dataclass, field
from typing import TypeVar

import pandas as pd

T = TypeVar("T")


def stored(value: T | None, name: str) -> T:
    if value is None:
        raise ValueError(
            f"This result was saved in format 1, which does not store {name}. Run the selection "
            "again to get it."
        )
    return value


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The full model, or the selected one refitted.

    Attributes
    ----------
    coef, stderr : Series
        By column of the design, the intercept first. `cov_type` names the kind of error.
    converged, separated, boundary : bool
        How the fit ended. On the boundary, a variance is zero or a correlation is ±1.
    scale : float
        The residual variance, or Pearson's dispersion.
    random_cov, random_effects : dict of DataFrame
        For each grouping factor, the effects' covariance and their conditional modes.
    reml_criterion : float
        For a mixed model, -2 times the restricted log likelihood, or Laplace's if not Gaussian.
    parameters : dict
        Any other estimate, such as a negative binomial's ``theta``.
    """

    coef: pd.Series
    stderr: pd.Series
    cov_type: str
    converged: bool
    separated: bool
    n_iterations: int
    scale: float
    random_cov: dict[str, pd.DataFrame] | None = None
    random_effects: dict[str, pd.DataFrame] | None = None
    reml_criterion: float | None = None
    boundary: bool = False
    parameters: dict[str, float] = field(default_factory=dict)
    _cov: pd.DataFrame | None = None
    _log_likelihood: float | None = None

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `coef`, whose diagonal gives `stderr`."""
        return stored(self._cov, "a fit's covariance")

    @property
    def log_likelihood(self) -> float:
        """Of independent rows: restricted for a mixed model, and NaN for a mere loss."""
        return stored(self._log_likelihood, "a fit's log likelihood")

    def __repr__(self) -> str:
        table = pd.DataFrame({"coef": self.coef, "stderr": self.stderr})
        state = "" if self.converged else ", NOT CONVERGED"
        return f"Fit ({self.cov_type} errors{state})\n{table.to_string(max_rows=60)}"
