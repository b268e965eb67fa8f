"""What a selection found, as plain data. The views and the storage read this."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dask_evalue.results.candidates import Candidates
from dask_evalue.results.fit import Fit, stored
from dask_evalue.results.intervals import Noise
from dask_evalue.results.prediction import Predictor
from dask_evalue.results.tested import Tested


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    formula: str | None
    response: str
    table: pd.DataFrame
    full: Fit
    fit: Fit
    tau: float
    path: pd.DataFrame | None
    n_rows: int
    n_dropped: int
    missing: dict[str, int]
    aliased: dict[str, str]
    family: str
    depth: str
    bootstrap: str
    units: str
    n_units: int
    screen: str | None
    tune: str | None
    options: dict[str, Any]
    versions: dict[str, str]
    warnings: list[str]
    _candidates: Candidates
    _predictor: Predictor
    _tested: Tested | None = None  # None if it was saved in format 1
    selected_random: list[str] = field(default_factory=list)  # as a formula has them

    @property
    def sets(self) -> pd.DataFrame:
        """A row for each set of terms that were tested together: lags, or collinear terms."""
        return stored(self._tested, "sets").sets

    @property
    def dependence(self) -> dict[str, Any]:
        """What was found in time and space."""
        return stored(self._tested, "what was found of dependence").dependence

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Give intervals for the full model's coefficients, valid whichever terms were selected.

        Parameters
        ----------
        level : float
            The chance that all the intervals cover at once.

        Returns
        -------
        DataFrame
            With ``lower`` and ``upper`` for each column of the design.

        Examples
        --------
        >>> lower, upper = result.conf_int().loc["enso"]
        >>> bool(lower < 1 < upper)
        True
        """
        tested = stored(self._tested, "what intervals need")
        if not self.full.converged:
            raise ValueError(
                "Intervals need a full model that converged, but this one did not. Merge rare "
                "levels, or use fewer terms."
            )
        return tested.intervals(self.full.coef, level, self.options["random_state"])

    @property
    def selected(self) -> list[str]:
        return self.table.index[self.table["selected"]].tolist()

    @property
    def screened_out(self) -> list[str]:
        return self.table.index[self.table["status"] == "screened out"].tolist()

    @property
    def coef(self) -> pd.Series:
        return self.fit.coef

    @property
    def _noise(self) -> Noise | None:
        return Noise.of(self.family, self.fit.scale, self.n_rows - len(self.coef))
