"""The outcome of a rolling validation."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Forecasts by the full and by the selected model, each fitted to the periods before.

    Attributes:
        scores: by period, `mse_full`, `mse_selected`, `bias_full`, `bias_selected` (forecast less
            observed), `n_rows` and `n_selected`.
        selected: by period and term, whether the window before it selected the term.
        predictions: a row for each forecast, with the period, the carried columns, `observed`,
            `full`, `selected`, `residual_full` and `residual_selected`.
    """

    response: str
    scores: pd.DataFrame
    selected: pd.DataFrame
    predictions: pd.DataFrame

    def plot(self, *, period: Any = None, station: str | None = None) -> Any:
        """Bias and MSE by period, then densities and residuals by station for one period.

        Args:
            period: for the last two panels. By default, the last.
            station: a carried column. By default a map, if longitude and latitude were carried,
                and otherwise the first carried column.

        Returns:
            The matplotlib Figure.
        """
        from dask_evalue.results.plots import plot_validation

        return plot_validation(self.response, self.scores, self.predictions, period, station)

    def __repr__(self) -> str:
        full, selected = self.scores[["mse_full", "mse_selected"]].mean()
        return (
            f"Rolling validation of {self.response}\n{self.scores.to_string(float_format='%.4g')}\n"
            f"Mean MSE: {selected:.4g} selected, {full:.4g} full"
        )
