"""Loops that numba compiles, for work that NumPy would spread over many temporaries."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their rules.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Compiled at its first call, and kept on disk. Array expressions would make that slow, so
    these functions are plain loops that fill arrays made by their callers.
    """

    @wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> T:
        return _compile(function)(*arguments, **named)

    return call


@cache
def _compile(function: Callable[..., Any]) -> Any:
    import numba  # slow to import, and most selections do without

    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written to, so each process compiles for itself
        return numba.njit(**_OPTIONS)(function)
