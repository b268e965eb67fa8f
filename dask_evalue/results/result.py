"""The outcome of a selection."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from dask_evalue.execution.process import tuned_process
from dask_evalue.results.intervals import Interval
from dask_evalue.results.record import Record
from dask_evalue.storage.access import access

Path = str | os.PathLike[str]


@dataclass(frozen=True, eq=False, repr=False)
class Result(Record):
    """The outcome of a selection. It is plain data, and holds no client and no rows.

    Attributes
    ----------
    table : DataFrame
        A row for each term, in the formula's order.
    full, fit : Fit
        The full model, and the selected one refitted.
    sets : DataFrame
        Lags, and terms too collinear to tell apart, with a test of each set as a whole.
    dependence : dict
        The memory in time, the range in space and each term's effective sample size.
    tau : float
        The τ of the selected model's cloud.
    path : DataFrame or None
        If τ was tuned, a row for each value tried, with its model and its score.
    n_rows, n_dropped, missing
        Rows used, rows left out, and those by variable.
    aliased : dict
        For each column left out, why.
    family, depth, bootstrap, units, n_units, screen, tune
        What actually ran.
    options, versions, warnings
        What was asked for, with what, and what was said.

    Examples
    --------
    >>> result.selected
    ['enso']
    """

    def evalue(
        self, *, drop: str | Iterable[str] = (), fix: Mapping[str, float] | None = None
    ) -> float:
        """Give a candidate model's e-value in the full model's cloud, at `tau`.

        Parameters
        ----------
        drop : str or list of str
            Terms, or single columns, to set to zero.
        fix : dict
            Columns to set to given constants, in the data's units.

        Examples
        --------
        >>> result.evalue(drop="enso") < result.evalue()
        True
        """
        with tuned_process():
            names = [drop] if isinstance(drop, str) else drop
            return self._candidates.evalue(names, fix or {}, self.tau)

    def predict(
        self,
        data: Any,
        *,
        random_effects: bool = True,
        linear: bool = False,
        offset: Any = None,
        interval: float | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Any:
        """Give the selected model's mean response for new rows, lazily if they are lazy.

        Parameters
        ----------
        data : DataFrame, Dataset, path or array
            A row with a missing value gives NaN. A level that the fit never saw is an error.
        random_effects : bool
            Add each known group's effects. New groups have none.
        linear : bool
            Give the linear predictor rather than the mean.
        offset : array
            The new rows' offset, if the fit's was an array.
        interval : float
            The chance, such as 0.9, that a new response falls between two bounds. The answer is
            then a frame or a Dataset of ``prediction``, ``lower`` and ``upper``.
        storage_options : dict
            For fsspec, with a URL.

        Examples
        --------
        >>> result.predict(pd.DataFrame({"enso": [1.0]})).round().tolist()
        [1.0]
        """
        predictor, bounds = self._predictor, None
        if interval is not None:
            bounds = Interval.of(interval, self._noise, predictor.known_link())
        with access(storage_options, data):
            return predictor.predict(self.fit, data, offset, linear, random_effects, bounds)

    def residuals(
        self,
        data: Any,
        *,
        random_effects: bool = True,
        offset: Any = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Any:
        """Give the formula's response less `predict`, for each row, lazily if the rows are lazy.

        Parameters
        ----------
        data, random_effects, offset, storage_options
            As for `predict`. The data must have the response too; for arrays, give (X, y).

        Examples
        --------
        >>> bool(abs(result.residuals(data).mean()) < 1e-9)
        True
        """
        with access(storage_options, data):
            return self._predictor.residuals(self.fit, data, offset, random_effects)

    def summary(self) -> str:
        """Give the model, the ranked terms and any warnings, as text.

        Examples
        --------
        >>> result.summary().splitlines()[0]
        'rain ~ .'
        """
        from dask_evalue.results.text import summarise

        return summarise(self)

    def plot(
        self,
        kind: str = "evalues",
        *,
        ax: Any = None,
        data: Any = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw the ranked "evalues", their "path" over τ or the "coefficients". Give the Axes.

        "diagnostics" gives a Figure of the selected model's residuals in `data`: against the fit
        and the date, their quantiles, and their correlation by lag and by distance.

        Examples
        --------
        >>> ax = result.plot("path")
        >>> figure = result.plot("diagnostics", data=data)
        """
        if (kind == "diagnostics") != (data is not None) or (data is not None and ax is not None):
            raise ValueError(
                "A result holds no rows, so plot('diagnostics') needs data=. It makes its own "
                "Figure, and takes no ax=. The other kinds take no data."
            )
        if kind == "diagnostics":
            from dask_evalue.results.diagnostics import plot_diagnostics

            with access(storage_options, data):
                return plot_diagnostics(self, data)
        from dask_evalue.results.plots import plot_result

        with access(storage_options, None):
            return plot_result(self, kind, ax)

    def save(
        self,
        path: Path,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a zarr store that `load` reads. An interrupted save changes nothing.

        Examples
        --------
        >>> result.save("result.zarr", overwrite=True)
        """
        from dask_evalue.results.storage import save

        with access(storage_options, path):
            save(self, path, overwrite)

    def to_csv(
        self,
        path: Path | None = None,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> str:
        """Give the table as CSV, and write it to `path` if there is one.

        Examples
        --------
        >>> text = result.to_csv("terms.csv")
        """
        from dask_evalue.results import export

        with access(storage_options, path):
            return export.deliver(export.as_csv(self), path, overwrite)

    def to_json(
        self,
        path: Path | None = None,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> str:
        """Give the table, the fits and the settings as JSON, and write them to any `path`.

        Examples
        --------
        >>> text = result.to_json("result.json")
        """
        from dask_evalue.results import export

        with access(storage_options, path):
            return export.deliver(export.as_json(self), path, overwrite)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from dask_evalue.results.html import render

        return render(self)
