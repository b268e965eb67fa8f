"""Settings of the whole process in which our work runs."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dask_evalue.execution import blas
from dask_evalue.execution.allocator import reuse_memory

_lock, _thread = threading.Lock(), threading.local()
_users, _last_use = 0, 0.0
_settings = ExitStack()


@contextmanager
def tuned_process() -> Iterator[None]:
    """One BLAS thread, and temporaries that reuse memory.

    The first user applies the settings, and the last one lifts them.
    """
    global _users, _last_use
    with _lock:
        if not _users:
            _settings.enter_context(blas.limit_process())
        _users += 1
    reuse_memory(_idle_for)
    before, _thread.tuned = getattr(_thread, "tuned", False), True
    try:
        with blas.limit_thread():
            yield
    finally:
        _thread.tuned = before
        with _lock:
            _users, _last_use = _users - 1, time.monotonic()
            if not _users:
                _settings.close()


def run_tuned(function: Callable[..., Any], *arguments: Any) -> Any:
    if getattr(_thread, "tuned", False):
        return function(*arguments)
    with tuned_process():
        return function(*arguments)


def ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _idle_for() -> float:
    return 0 if _users else time.monotonic() - _last_use
