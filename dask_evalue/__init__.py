"""Find which predictors matter, by bootstrap and data depth, on Dask.

Names are imported on first use, so that the command's --help loads nothing heavy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dask_evalue._version import __version__
from dask_evalue.errors import EValueWarning
from dask_evalue.warning_filters import filters_kept

if TYPE_CHECKING:
    from dask_evalue.api import (
        load,
        predict_each,
        rolling_validation,
        select,
        select_arrays,
        select_each,
        select_fitted,
    )
    from dask_evalue.cli.clusters.from_python import batch_cluster
    from dask_evalue.estimator import EValueSelector as EValueSelector
    from dask_evalue.io.csv.options import CSV
    from dask_evalue.io.indices import read_index
    from dask_evalue.models.custom import Loss
    from dask_evalue.models.gev import GEV
    from dask_evalue.models.quantile import Quantile
    from dask_evalue.resampling.blb import BLB
    from dask_evalue.resampling.subsampled import SDB, Moon
    from dask_evalue.results.maps import plot_map
    from dask_evalue.results.result import Result

_HOMES = {
    "api": "load predict_each rolling_validation select select_arrays select_each select_fitted",
    "cli.clusters.from_python": "batch_cluster",
    "io.csv.options": "CSV",
    "io.indices": "read_index",
    "estimator": "EValueSelector",
    "models.custom": "Loss",
    "models.gev": "GEV",
    "models.quantile": "Quantile",
    "resampling.blb": "BLB",
    "resampling.subsampled": "Moon SDB",
    "results.maps": "plot_map",
    "results.result": "Result",
}

# EValueSelector is left out so that `import *` works without scikit-learn.
__all__ = [
    "BLB",
    "CSV",
    "GEV",
    "SDB",
    "EValueWarning",
    "Loss",
    "Moon",
    "Quantile",
    "Result",
    "__version__",
    "batch_cluster",
    "load",
    "plot_map",
    "predict_each",
    "read_index",
    "rolling_validation",
    "select",
    "select_arrays",
    "select_each",
    "select_fitted",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            with filters_kept():
                return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "EValueSelector"]
