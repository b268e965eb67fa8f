"""Let a worker reuse its memory while our tasks keep coming.

A nanny tells glibc to hand freed memory back to the kernel at once. Every temporary array over
128 kB then costs page faults, which can take longer than the arithmetic on it.

`mallopt` ends glibc's own tuning of its thresholds for good. So it is called only in a process
that started with the nanny's setting, where that tuning is off already and all can be put back.
"""

import ctypes
import os
import platform
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT, _NANNYS_KEPT = 2**27, 2**16  # bytes of freed memory
_LARGEST_REUSED, _DEFAULT_REUSED = 2**23, 2**17
_LINGER = 1.0  # seconds
_GLIBC = sys.platform == "linux" and platform.libc_ver()[0] == "glibc"

_reusing = threading.Lock()


def reuse_memory(idle_for: Callable[[], float]) -> None:
    """Until `idle_for()`, in seconds, shows that the work is over."""
    if _started_with_nannys_setting() and _reusing.acquire(blocking=False):
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_TRIM_THRESHOLD, _KEPT)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
        threading.Thread(None, _restore, "evalue-allocator", (libc, idle_for), daemon=True).start()


def _restore(libc: ctypes.CDLL, idle_for: Callable[[], float]) -> None:
    while idle_for() < _LINGER:
        time.sleep(_LINGER / 4)
    libc.mallopt(_M_TRIM_THRESHOLD, _NANNYS_KEPT)
    libc.mallopt(_M_MMAP_THRESHOLD, _DEFAULT_REUSED)
    libc.malloc_trim(0)
    _reusing.release()


def _started_with_nannys_setting() -> bool:
    """`os.environ` cannot tell: a nanny sets the variable in its parent too, too late for glibc."""
    # The second test is for a worker whose process title has overwritten its first environment.
    return _is_nannys(_first_environment()) or (_is_nannys(os.environ) and _on_nannys_worker())


def _is_nannys(environment: Mapping[str, str]) -> bool:
    """A setting of the user's own is left alone."""
    found = [environment.get(f"MALLOC_{name}_THRESHOLD_") for name in ("TRIM", "MMAP")]
    return found == [str(_NANNYS_KEPT), None] and _GLIBC


@cache
def _first_environment() -> dict[str, str]:
    with suppress(OSError):
        entries = os.fsdecode(Path("/proc/self/environ").read_bytes()).split("\0")
        return dict(entry.partition("=")[::2] for entry in entries)
    return {}


def _on_nannys_worker() -> bool:
    with suppress(KeyError, ValueError):  # distributed is not loaded, or this is not a task
        return sys.modules["distributed"].get_worker().nanny is not None
    return False
