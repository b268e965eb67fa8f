"""The outcome of a rolling validation."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Forecasts by the full and by the selected model, each fitted to the periods before.

    Attributes
    ----------
    scores : DataFrame
        By period, each model's MSE, bias (forecast less observed) and skill, with the counts.
        Skill is 1 less the ratio of its MSE to that of the window's mean, by group if there are
        groups. A binary response adds the Brier score and the area under the ROC curve.
    selected : DataFrame
        By period, any groups, and term, whether the window before it selected the term.
    predictions : DataFrame
        A row for each forecast, with the carried columns and each model's residual.
    group_scores : DataFrame or None
        With `by`, the scores of each group over all the periods.
    """

    response: str
    scores: pd.DataFrame
    selected: pd.DataFrame
    predictions: pd.DataFrame
    group_scores: pd.DataFrame | None = None

    def plot(self, *, period: Any = None, station: str | None = None) -> Any:
        """Draw bias and MSE by period, then one period's densities and residuals, as a Figure.

        Parameters
        ----------
        period : label
            For the last two panels. By default, the last.
        station : str
            A carried column. By default a map, or else the first carried column.
        """
        from dask_evalue.results.plots import plot_validation

        return plot_validation(self.response, self.scores, self.predictions, period, station)

    def __repr__(self) -> str:
        full, selected = self.scores[["mse_full", "mse_selected"]].mean()
        skills = self.scores[["skill_selected", "skill_full"]].mean()
        return (
            f"Rolling validation of {self.response}\n{self.scores.to_string(float_format='%.4g')}\n"
            f"Mean MSE: {selected:.4g} selected, {full:.4g} full\n"
            f"Mean skill: {skills.iloc[0]:.3f} selected, {skills.iloc[1]:.3f} full"
        )
