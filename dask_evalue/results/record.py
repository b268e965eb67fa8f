"""What a selection found, as plain data. The views and the storage read this."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from dask_evalue.results.candidates import Candidates
from dask_evalue.results.fit import Fit
from dask_evalue.results.intervals import Noise
from dask_evalue.results.prediction import Predictor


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
