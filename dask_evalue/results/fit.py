"""A fitted model, in the data's units."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The full model, or the selected one refitted.

    Attributes:
        coef, stderr: by column of the design, the intercept first.
        cov_type: how `stderr` was estimated.
        converged: False also if `separated`, when some coefficient is infinite.
        scale: the residual variance, or Pearson's dispersion.
        random_cov: for a mixed model, the effects' covariance for each grouping factor.
        random_effects: for a mixed model, the conditional modes for each grouping factor.
        reml_criterion: for a mixed model, -2 times the restricted log likelihood.
        boundary: whether a variance is zero or a correlation is ±1.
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

    def __repr__(self) -> str:
        table = pd.DataFrame({"coef": self.coef, "stderr": self.stderr})
        state = "" if self.converged else ", NOT CONVERGED"
        return f"Fit ({self.cov_type} errors{state})\n{table.to_string(max_rows=60)}"
