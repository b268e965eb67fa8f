"""What the full model's tests leave with a result."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dask_evalue.arrays import Array
from dask_evalue.selection.max_t import MaxT

SET_COLUMNS = ("terms", "pvalue", "selected", "best", "coef")


@dataclass(frozen=True)
class Tested:
    sets: pd.DataFrame
    dependence: dict[str, Any]
    covariance: Array | None  # of the full model's coefficients, in their order, as tests have it
    freedom: Array | None

    @staticmethod
    def table(terms: dict[str, list[str]], *columns: Any) -> pd.DataFrame:
        index = pd.Index(list(terms), dtype=object, name="set")
        members = np.fromiter(terms.values(), object, len(terms))
        return pd.DataFrame(dict(zip(SET_COLUMNS, (members, *columns), strict=True)), index)

    def intervals(self, coef: pd.Series, level: Any, seed: int) -> pd.DataFrame:
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, but it is {level!r}.")
        if self.covariance is None or self.freedom is None:
            raise ValueError(
                "Intervals need a full model that was not chosen on the rows that fit it, but "
                "this one was screened. Pass fdr= or fwer=, which screen on half of the rows."
            )
        each = MaxT(self.covariance, seed).level(1 - float(level))
        margin = -special.stdtrit(self.freedom, each / 2) * np.sqrt(self.covariance.diagonal())
        return pd.DataFrame({"lower": coef - margin, "upper": coef + margin})
