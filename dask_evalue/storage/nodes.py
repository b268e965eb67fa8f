"""What each node of a cluster must have: this version of the package, and the call's files.

A node that lacks a zarr store would read all its chunks as empty, and say nothing.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dask_evalue._version import __version__

_MOST_PATHS = 4  # of each source
_paths: ContextVar[dict[str, None] | None] = ContextVar("paths", default=None)


@contextmanager
def noting_needs(on_cluster: bool) -> Iterator[None]:
    token = _paths.set({} if on_cluster else None)
    try:
        yield
    finally:
        _paths.reset(token)


def needs(*paths: str | os.PathLike[str]) -> None:
    """Note local files or zarr stores that tasks will read."""
    if (noted := _paths.get()) is not None:
        for path in (*paths[:: len(paths) // _MOST_PATHS + 1], *paths[-1:]):
            marks = (os.path.join(path, name) for name in ("zarr.json", ".zgroup", ".zarray"))
            noted[os.path.abspath(next(filter(os.path.exists, marks), path))] = None


def node_check() -> Callable[[], None] | None:
    """None off a cluster. It is pickled whole, so that it runs under any version of the package."""
    if (noted := _paths.get()) is None:
        return None
    version = __version__

    def check() -> None:
        import os
        import socket
        import sys

        node = socket.gethostname()
        try:
            found = __import__("dask_evalue").__version__
        except ImportError:
            found = "none"
        if found != version:
            raise ImportError(
                f"Every node needs dask-evalue {version}, but {node} has {found}, in "
                f"{sys.executable}. Install the same version there."
            )
        for path in (path for path in noted if not os.access(path, os.R_OK)):
            raise FileNotFoundError(
                f"Every node must see the files, but {node} cannot read {path}. Move them to a "
                "shared file system or an object store."
            )

    return check
