"""The outcome of a selection."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from dask_evalue.execution.process import tuned_process
from dask_evalue.results.record import Record

Path = str | os.PathLike[str]


@dataclass(frozen=True, eq=False, repr=False)
class Result(Record):
    """Plain data: it holds no client and no rows.

    Attributes:
        table: a row for each term, in the formula's order. See docs/reference.md.
        full, fit: the full model, and the selected one refitted.
        tau: the τ of the selected model's cloud.
        path: if τ was tuned, a row for each value tried, with its model and its score.
        n_rows, n_dropped, missing: rows used, rows left out, and those by variable.
        aliased: for each column left out, why.
        family, depth, bootstrap, units, n_units, screen, tune: what actually ran.
        options, versions, warnings: what was asked for, with what, and what was said.
    """

    def evalue(
        self, *, drop: str | Iterable[str] = (), fix: Mapping[str, float] | None = None
    ) -> float:
        """The e-value of a candidate model in the full model's cloud, at `tau`. No data are read.

        Args:
            drop: terms, or single columns, to set to zero.
            fix: columns to set to given constants, in the data's units.
        """
        with tuned_process():
            names = [drop] if isinstance(drop, str) else drop
            return self._candidates.evalue(names, fix or {}, self.tau)

    def predict(
        self, data: Any, *, random_effects: bool = True, linear: bool = False, offset: Any = None
    ) -> Any:
        """The selected model's mean response for new rows, lazily if they are lazy.

        Rows with a missing value give NaN. A factor level that the fit never saw is an error.

        Args:
            data: anything that `select` takes or, for `select_arrays`, an X.
            random_effects: add each known group's effects. New groups have none.
            linear: give the linear predictor rather than the mean.
            offset: the new rows' offset, if the fit's was an array.
        """
        return self._predictor.predict(self.fit, data, offset, linear, random_effects)

    def summary(self) -> str:
        """The model, the ranked terms and any warnings, as text."""
        from dask_evalue.results.text import summarise

        return summarise(self)

    def plot(self, kind: str = "evalues", *, ax: Any = None) -> Any:
        """Draw the ranked `"evalues"`, or the `"path"` over τ. Gives the matplotlib Axes."""
        from dask_evalue.results.plots import plot_result

        return plot_result(self, kind, ax)

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        """Write a zarr store that `load` reads. An interrupted save changes nothing."""
        from dask_evalue.results.storage import save

        save(self, path, overwrite)

    def to_csv(self, path: Path | None = None, *, overwrite: bool = False) -> str:
        """The table as CSV, also written to `path` if given."""
        from dask_evalue.results import export

        return export.deliver(export.as_csv(self), path, overwrite)

    def to_json(self, path: Path | None = None, *, overwrite: bool = False) -> str:
        """The table, the fits and the settings as JSON, also written to `path` if given."""
        from dask_evalue.results import export

        return export.deliver(export.as_json(self), path, overwrite)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from dask_evalue.results.html import render

        return render(self)
