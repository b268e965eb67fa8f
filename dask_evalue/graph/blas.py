"""One BLAS thread a task. Dask supplies the parallelism, and only a nanny sees to this itself."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
_limiter: Any = None


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded() -> Iterator[None]:
    """The limit is the whole process's, so the first user sets it and the last one lifts it."""
    global _users, _limiter
    with _lock:
        if not _users:
            _limiter = _controller().limit(limits=1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limiter.restore_original_limits()


def limited(function: Callable[..., Any], *arguments: Any) -> Any:
    with single_threaded():
        return function(*arguments)
