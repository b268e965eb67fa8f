"""A scikit-learn selector."""

from typing import Any, Self

import dask
import numpy as np
import pandas as pd

from dask_evalue.api import select_arrays
from dask_evalue.arrays import Array
from dask_evalue.errors import require
from dask_evalue.io.axes import date_index

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402


class _LazyTransform:
    """Kept apart from the estimator, whose own methods `set_output` wraps and so computes."""

    def transform(self: Any, X: Any) -> Any:
        if not _is_lazy(X):
            return super().transform(X)  # type: ignore[misc]
        kept = self.get_support(indices=True)
        validate_data(self, _without_rows(X), skip_check_array=True, reset=False)
        if hasattr(X, "columns"):
            return X[list(X.columns[kept])]
        import dask.array as da

        return da.asarray(X)[:, kept]

    def fit_transform(self: Any, X: Any, y: Any = None, **parameters: Any) -> Any:
        return self.fit(X, y, **parameters).transform(X)


class EValueSelector(_LazyTransform, SelectorMixin, BaseEstimator):
    """A scikit-learn selector that keeps the columns which `select_arrays` selects.

    The parameters are that function's options, and None stands for an option's default. Dask
    input is read in blocks by `fit`, and stays lazy in `transform` whatever `set_output` says.

    Attributes
    ----------
    result_ : Result
        Of the selection.

    Examples
    --------
    >>> X = rng.normal(size=(500, 4))
    >>> de.EValueSelector().fit_transform(X, X[:, 0] + rng.normal(size=500)).shape
    (500, 1)
    """

    def __init__(
        self,
        *,
        family: Any = "gaussian",
        intercept: bool = True,
        keep: Any = None,
        na_values: Any = None,
        method: str | None = None,
        depth: Any = None,
        drop: str | None = None,
        search: str | None = None,
        bootstrap: Any = "auto",
        refit: bool = False,
        n_resamples: int = 1000,
        random_state: int = 0,
        tau: Any = None,
        tune: str | None = None,
        fdr: float | None = None,
        fwer: float | None = None,
        screen: str | None = "auto",
        progress: bool | None = False,
    ) -> None:
        self.family, self.intercept, self.keep, self.na_values = family, intercept, keep, na_values
        self.method, self.depth, self.drop, self.search = method, depth, drop, search
        self.bootstrap, self.refit, self.n_resamples = bootstrap, refit, n_resamples
        self.random_state, self.tau, self.tune, self.screen = random_state, tau, tune, screen
        self.fdr, self.fwer, self.progress = fdr, fwer, progress

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        offset: Any = None,
        time: Any = "auto",
        space: Any = "auto",
    ) -> Self:
        """Select among the columns of X."""
        if isinstance(time, str) and time == "auto" and self.method is None:
            time = date_index(X)  # which validation would lose
        if _is_lazy(X):
            validate_data(self, _without_rows(X), skip_check_array=True, y=y)
        else:
            checks = {"accept_sparse": "csr", "ensure_all_finite": "allow-nan"}
            X, y = validate_data(
                self, X, y, ensure_min_samples=2, multi_output=self.family == "cox", **checks
            )
        if self.family == "binomial" and isinstance(y, np.ndarray) and len(np.unique(y)) == 2:
            y = np.unique(y, return_inverse=True)[1]  # a classifier's labels may be anything
        options: Any = {
            k: v for k, v in self.get_params().items() if v is not None or k == "screen"
        }
        options |= {
            k: v
            for k, v in {"time": time, "space": space}.items()
            if not isinstance(v, str) or v != "auto"
        }
        names = getattr(self, "feature_names_in_", None)
        self.result_ = select_arrays(
            X, y, names=names, weights=sample_weight, groups=groups, offset=offset, **options
        )
        return self

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.result_.table["selected"].to_numpy(copy=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _is_lazy(X: Any) -> bool:
    return dask.is_dask_collection(X) or hasattr(X, "oindex")


def _without_rows(X: Any) -> Any:
    """Enough of X for scikit-learn to note or check its columns."""
    if hasattr(X, "columns"):
        return pd.DataFrame(columns=X.columns)
    return np.empty((0, *X.shape[1:]))
