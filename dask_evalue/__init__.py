"""Find which predictors matter, by bootstrap and data depth, on Dask."""

from dask_evalue._version import __version__
from dask_evalue.errors import EValueWarning

__all__ = ["EValueWarning", "__version__"]
