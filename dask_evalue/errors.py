"""The package's warning, its data errors, and the wording they share."""

import importlib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

_PACKAGE = str(Path(__file__).parent)


class EValueWarning(UserWarning):
    """Something about the data or the fit that changes how a result should be read.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", de.EValueWarning)
    """


class DataError(ValueError):
    """The rows cannot support the model. `select_each` reports this as a station's status."""


class TooFewRowsError(DataError):
    """There are not enough rows, or groups, for the model's coefficients."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EValueWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message."""
    quoted = [repr(item) for item in items]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say in one line how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}: in a clone of dask-evalue, run pip install '.[{extra}]'"
        ) from error


class Limits(dict[str, int]):
    """The largest sizes that a site allows, by name."""

    def enforce(self, name: str, count: int, what: str, way_out: str) -> None:
        if count > self[name]:
            raise ValueError(
                f"{what}: {count:,} is past the limit of {self[name]:,}. {way_out}, "
                f"or raise evalue.limits.{name} in Dask's configuration."
            )
