"""The entry points."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from dask_evalue.keywords import AllOptions, DataOptions, RuleOptions, takes
from dask_evalue.options import check_options
from dask_evalue.results.result import Result
from dask_evalue.storage.access import access
from dask_evalue.workflows.selecting import select_matrix, select_table

if TYPE_CHECKING:
    import xarray as xr

    from dask_evalue.results.validation import Validation


@takes(AllOptions)
def select(formula: str, data: Any, **options: Unpack[AllOptions]) -> Result:
    """Find which terms of a formula matter.

    Parameters
    ----------
    formula : str
        Such as ``"np.log1p(rain) ~ . - name + (1 | station)"``.
    data : DataFrame, Dataset or path
        A pandas or Dask frame, an xarray Dataset, or the path, glob or URL of CSV, Parquet, zarr
        or netCDF data. A list may mix these with DataArrays and dated series, which are joined.
    {options}

    Returns
    -------
    Result

    Examples
    --------
    >>> data = pd.DataFrame(rng.normal(size=(500, 3)), columns=["enso", "nao", "rain"])
    >>> de.select("rain ~ .", data.eval("rain = rain + enso")).selected
    ['enso']
    """
    with (checked := check_options(options)).access(data):
        return select_table(formula, data, checked)


@takes(AllOptions)
def select_arrays(
    X: Any,
    y: Any,
    *,
    names: Sequence[str] | None = None,
    intercept: bool = True,
    **options: Unpack[AllOptions],
) -> Result:
    """Find which columns of a matrix matter.

    Parameters
    ----------
    X, y : array
        NumPy, Dask or zarr arrays, or frames and series. Rows are paired by position.
    names : list of str
        Of the columns. By default a frame's own, or x0, x1 and so on.
    intercept : bool
        Whether to fit one.
    {options}

    Returns
    -------
    Result

    Examples
    --------
    >>> X = rng.normal(size=(500, 4))
    >>> de.select_arrays(X, X[:, 2] + rng.normal(size=500)).selected
    ['x2']
    """
    with (checked := check_options(options)).access():
        return select_matrix(X, y, names, intercept, checked)


@takes(RuleOptions)
def select_fitted(fitted: Any, **options: Unpack[RuleOptions]) -> Result:
    """Select among the terms of a fitted statsmodels model.

    Parameters
    ----------
    fitted : statsmodels results
        Of least squares, or of a likelihood in one linear predictor.
    {options}

    Returns
    -------
    Result

    Examples
    --------
    >>> from statsmodels.api import OLS
    >>> X = rng.normal(size=(500, 3))
    >>> de.select_fitted(OLS(X[:, 0] + rng.normal(size=500), X).fit()).selected
    ['x1']
    """
    from dask_evalue.workflows.fitted import select_from

    return select_from(fitted, check_options(options), list(options))


@takes(DataOptions)
def select_each(
    formula: str,
    data: Any,
    *,
    by: str | Sequence[str],
    time_block: int | str | None = "auto",
    **options: Unpack[DataOptions],
) -> "xr.Dataset":
    """Make one selection for each station, grid cell or group of a table.

    Parameters
    ----------
    formula, data
        As for `select`.
    by : str or list of str
        Dimensions of an archive, or columns of a table.
    time_block : "auto", int or None
        "auto" finds each series' memory. A number resamples runs of that many steps instead, and
        None single rows.
    {options}

    Returns
    -------
    xarray.Dataset
        Lazy, over `by` and ``term``.

    Examples
    --------
    >>> x, noise = rng.normal(size=(2, 3, 200))
    >>> data = xr.Dataset({"x": (("site", "time"), x), "y": (("site", "time"), x + noise)})
    >>> de.select_each("y ~ x", data, by="site").selected.values.ravel().tolist()
    [True, True, True]
    """
    from dask_evalue.workflows.each import select_by

    with (checked := check_options(options)).access(data):
        return select_by(formula, data, by, time_block, checked)


def predict_each(
    maps: "xr.Dataset", data: Any, *, storage_options: Mapping[str, Any] | None = None
) -> Any:
    """Give the mean response of each station's own selected model, lazily.

    Parameters
    ----------
    maps : xarray.Dataset
        From `select_each`, also after a trip through zarr. It brings its `match`, and what its
        transforms have learnt.
    data : DataFrame, Dataset, path or list
        As for `select`. Indices alone, or a grid alone, are taken to every station of `maps`.
    storage_options : dict
        For fsspec, with a URL.

    Returns
    -------
    DataArray or Series
        In the shape of the data. It is NaN where a variable that the station selected is missing,
        and for a station with no fit. A station that `maps` lacks is an error.

    Examples
    --------
    >>> maps = de.select_each("rain ~ enso + lag(nao, 1)", archive, by="station")
    >>> de.predict_each(maps, archive).dims
    ('station', 'time')
    """
    from dask_evalue.workflows.predicting import predict_by

    with access(storage_options, data):
        return predict_by(maps, data)


@takes(DataOptions)
def rolling_validation(
    formula: str,
    data: Any,
    *,
    over: str,
    window: int,
    periods: Sequence[Any] | None = None,
    carry: Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    **options: Unpack[DataOptions],
) -> "Validation":
    """Forecast each period from a selection on the periods before it.

    Parameters
    ----------
    formula, data
        As for `select`.
    over : str
        The column, coordinate or part of time, such as "year", whose values are periods.
    window : int
        How many periods each selection sees.
    periods : list
        Those to forecast. By default, all that have a full window before them.
    carry : list of str
        Columns to keep beside the predictions. By default, those that label the rows.
    by : str or list of str
        As for `select_each`: each station, cell or group gets its own selection and forecasts.
    {options}

    Returns
    -------
    Validation
        With ``scores``, ``selected``, ``predictions`` and ``plot()``.

    Examples
    --------
    >>> data = pd.DataFrame({"x": rng.normal(size=400), "year": np.arange(400) // 100})
    >>> data["y"] = data["x"] + rng.normal(size=400)
    >>> de.rolling_validation("y ~ x", data, over="year", window=2).scores.index.tolist()
    [2, 3]
    """
    from dask_evalue.workflows.rolling import validate

    with (checked := check_options(options)).access(data):
        return validate(formula, data, over, window, periods, carry, by, checked)


def load(
    path: str | os.PathLike[str],
    *,
    depth: Callable[..., Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Result:
    """Read a result that `Result.save` wrote.

    Parameters
    ----------
    path : path or URL
    depth : callable
        The function again, if the result was made with a depth of your own.
    storage_options : dict
        For fsspec, with a URL.

    Returns
    -------
    Result

    Examples
    --------
    >>> result.save("result.zarr")
    >>> de.load("result.zarr").selected
    ['enso']
    """
    from dask_evalue.results import storage

    with access(storage_options, path):
        return Result(**vars(storage.load(path, depth)))
