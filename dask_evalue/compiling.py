"""Loops that numba compiles, for work that NumPy would spread over many temporaries."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their rules.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled(function: F) -> F:
    """Compiled at its first call, and kept on disk. Array expressions would make that slow, so
    these functions are plain loops that fill arrays made by their callers.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written to, so each process compiles for itself
        return numba.njit(**_OPTIONS)(function)
