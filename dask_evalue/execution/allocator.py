"""Let a worker reuse its memory while our tasks keep coming.

A nanny tells glibc to hand freed memory back to the kernel at once. Every temporary array over
128 kB then costs page faults, which can take longer than the arithmetic on it.
"""

import ctypes
import os
import platform
import threading
import time
from collections.abc import Callable
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT, _NANNYS_KEPT = 2**27, 2**16  # bytes of freed memory
_LARGEST_REUSED, _DEFAULT_REUSED = 2**23, 2**17
_LINGER = 1.0  # seconds

_reusing = threading.Lock()


def reuse_memory(idle_for: Callable[[], float]) -> None:
    """Until `idle_for()`, in seconds, shows that the work is over."""
    if _has_nannys_setting() and _reusing.acquire(blocking=False):
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_TRIM_THRESHOLD, _KEPT)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
        threading.Thread(target=_restore, args=(libc, idle_for), daemon=True).start()


def _restore(libc: ctypes.CDLL, idle_for: Callable[[], float]) -> None:
    while idle_for() < _LINGER:
        time.sleep(_LINGER / 4)
    libc.mallopt(_M_TRIM_THRESHOLD, _NANNYS_KEPT)
    libc.mallopt(_M_MMAP_THRESHOLD, _DEFAULT_REUSED)
    libc.malloc_trim(0)
    _reusing.release()


@cache
def _has_nannys_setting() -> bool:
    """A setting of the user's own is left alone."""
    found = [os.environ.get(f"MALLOC_{name}_THRESHOLD_") for name in ("TRIM", "MMAP")]
    return found == [str(_NANNYS_KEPT), None] and platform.libc_ver()[0] == "glibc"
