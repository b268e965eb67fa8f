"""Settings of the whole process in which our work runs."""

import ctypes
import os
import platform
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

_lock = threading.Lock()
_users = 0
_settings = ExitStack()


@contextmanager
def tuned_process() -> Iterator[None]:
    """One BLAS thread, since Dask supplies the parallelism, and temporaries that reuse memory.

    The first user applies the settings, and the last one lifts them.
    """
    global _users
    with _lock:
        if not _users:
            _settings.enter_context(_blas().limit(limits=1))
            _reuse_memory()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _settings.close()


def run_tuned(function: Callable[..., Any], *arguments: Any) -> Any:
    with tuned_process():
        return function(*arguments)


def ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _mallopt() -> Callable[[int, int], int] | None:
    return ctypes.CDLL(None).mallopt if platform.libc_ver()[0] == "glibc" else None


def _reuse_memory() -> None:
    """A nanny makes glibc ask the kernel for every array over 128 kB, which can triple a task."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if trim.isdigit() and "MALLOC_MMAP_THRESHOLD_" not in os.environ and (mallopt := _mallopt()):
        mallopt(_M_TRIM_THRESHOLD, 2**25)
        mallopt(_M_MMAP_THRESHOLD, 2**22)
        _settings.callback(mallopt, _M_TRIM_THRESHOLD, int(trim))
        _settings.callback(mallopt, _M_MMAP_THRESHOLD, 2**17)
