"""Keep the caller's warning filters.

statsmodels, SciPy and zarr put filters of their own in front when they are imported, which would
overrule the caller's. `warnings.catch_warnings` cannot undo that where calls overlap in threads.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_users = 0
_found: tuple[Any, list[Any], int] = ([], [], 0)


@contextmanager
def filters_kept() -> Iterator[None]:
    """The first user notes the filters, and the last one puts them back."""
    global _users, _found
    with _lock:
        if not _users:
            _found = (warnings.filters, list(warnings.filters), threading.get_ident())
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                filters, entries, thread = _found
                filters[:] = entries
                if thread == threading.get_ident() == threading.main_thread().ident:
                    # Tasks whose `catch_warnings` blocks interleave leave another list behind.
                    warnings.filters = filters
