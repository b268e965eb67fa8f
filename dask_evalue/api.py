"""The entry points. docs/reference.md describes the options, which mean the same in all."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from dask_evalue.options import check_options
from dask_evalue.results.result import Result
from dask_evalue.workflows.selecting import select_matrix, select_table

if TYPE_CHECKING:
    import xarray as xr

    from dask_evalue.results.validation import Validation


def select(formula: str, data: Any, **options: Any) -> Result:
    """Find which terms of a formula matter.

    Args:
        formula: such as `"np.log1p(rain) ~ . - station + (1 | year)"`.
        data: a pandas or Dask DataFrame, an xarray Dataset, or the path, glob or URL of CSV,
            Parquet, zarr or netCDF data.

    Keyword Args:
        family: "gaussian", "binomial", "poisson", "gamma", "tweedie", "huber", a statsmodels
            family or norm, or a `Loss`.
        weights, offset, groups: a column's name or an array. Groups are resampled whole.
        keep: terms to force in.
        na_values: codes for missing, as a list or as a list for each column.
        method: "paper" for the defaults that give the paper's tables.
        depth: "mahalanobis", "projection", "halfspace", "marginal", or `f(points, reference)`.
        drop: "conditional" or "zero".
        search: "stepwise" or "drop-one".
        bootstrap: "auto", "gamma", "normal", "moon", "blb", "sdb", or a `BLB`, `SDB` or `Moon`.
        refit, n_resamples, random_state: False, 1000 and 0.
        tau: "auto", "log", a number, or a list to tune over.
        tune, validation: "ebic", "cv", or "holdout" with the held-out data.
        screen: "auto", "sis", "isis", "sirs" or None.
        client, progress, checkpoint: a Dask client; whether to show bars; a folder to resume from.
    """
    return select_table(formula, data, check_options(options))


def select_arrays(
    X: Any, y: Any, *, names: Sequence[str] | None = None, intercept: bool = True, **options: Any
) -> Result:
    """Find which columns of X matter. The options are those of `select`.

    Args:
        X, y: NumPy, Dask or zarr arrays, or frames and series. Rows are paired by position.
        names: of the columns. By default a frame's own, or x0, x1 and so on.
        intercept: whether to fit one.
    """
    return select_matrix(X, y, names, intercept, check_options(options))


def select_fitted(fitted: Any, **options: Any) -> Result:
    """Select among the terms of a fitted statsmodels model that has scores and a Hessian.

    The options are those of `select` that do not describe the data or the model.
    """
    from dask_evalue.workflows.fitted import select_from

    return select_from(fitted, check_options(options), list(options))


def select_each(
    formula: str,
    data: Any,
    *,
    by: str | Sequence[str],
    time_block: int | str | None = "auto",
    **options: Any,
) -> "xr.Dataset":
    """One selection for each station, grid cell or group of a table, as a lazy Dataset.

    Args:
        by: dimensions of an archive, or columns of a table.
        time_block: how many consecutive time steps to resample together, so that serial
            dependence does not pass for signal. None resamples single rows.
    """
    from dask_evalue.workflows.each import select_by

    return select_by(formula, data, by, time_block, check_options(options))


def rolling_validation(
    formula: str,
    data: Any,
    *,
    over: str,
    window: int,
    periods: Sequence[Any] | None = None,
    carry: Sequence[str] | None = None,
    **options: Any,
) -> "Validation":
    """Forecast each period from a selection on the `window` periods before it.

    Args:
        over: the column, coordinate or part of time, such as "year", whose values are periods.
        periods: those to forecast. By default, all that have a full window before them.
        carry: columns to keep beside the predictions. By default, those that label the rows.
    """
    from dask_evalue.workflows.rolling import validate

    return validate(formula, data, over, window, periods, carry, check_options(options))


def load(path: str | os.PathLike[str], *, depth: Callable[..., Any] | None = None) -> Result:
    """Read a result that `Result.save` wrote.

    Args:
        depth: the function again, if the result was made with a depth of your own.
    """
    from dask_evalue.results import storage

    return Result(**vars(storage.load(path, depth)))
