"""Hold BLAS to one thread, since Dask supplies the parallelism."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController


def limit_thread() -> AbstractContextManager[Any]:
    """For MKL and OpenMP builds, which keep a limit for each calling thread."""
    return _libraries(per_thread=True).limit(limits=1)


@contextmanager
def limit_process() -> Iterator[None]:
    """For the other builds. One thread may enter, and another leave."""
    limiter = _libraries(per_thread=False).limit(limits=1)
    _give_up_control()
    try:
        yield
    finally:
        limiter.restore_original_limits()
        _give_up_control()


def _give_up_control() -> None:
    """Once a thread has set a limit, threadpoolctl ignores the others until it leaves a `with`."""
    with _libraries(per_thread=False).limit():
        pass


@cache
def _loaded() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _libraries(per_thread: bool) -> ThreadpoolController:
    found = _loaded()
    paths = [library["filepath"] for library in found.info() if _per_thread(library) == per_thread]
    return found.select(filepath=paths)


def _per_thread(library: dict[str, Any]) -> bool:
    kind = library["internal_api"]
    return kind == "mkl" or (kind == "openblas" and library["threading_layer"] == "openmp")
