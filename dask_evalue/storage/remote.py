"""A remote file system whose passing faults are retried, and never taken for an absent file."""

import errno
import io
import os
import re
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.zip import ZipFileSystem

from dask_evalue.storage.access import causes, is_url, options_for, redacted

T = TypeVar("T")

PAUSES = (0.1, 0.3, 1, 3)  # seconds before each new attempt
SMALL = 2**17  # bytes that are fetched whole, so that a server need not send parts
_BUSY = (408, 429, 500, 502, 503, 504)
# The libraries that raise these are optional, so they are known by name.
_DROPPED = re.compile(r"Connection|Timeout|Payload|Disconnected|IncompleteRead|ResponseStreaming")


def open_file_system(location: str | os.PathLike[str]) -> tuple[Any, str]:
    url = os.fspath(location)
    fs, path = url_to_fs(url, **(options_for(url) if is_url(url) else {}))
    return patient(fs), path


def patient(fs: Any) -> Any:
    if isinstance(fs, LocalFileSystem):
        return fs
    for layer in (fs, vars(fs).get("fs") or fs):  # another program may have written since
        layer.invalidate_cache()
    return Remote(fs)


def retried(action: Callable[[], T], what: Any) -> T:
    for pause in (*PAUSES, None):
        try:
            return action()
        except Exception as error:
            statuses = [status for own in causes(error) if (status := _status(own))]
            said = redacted(f"{what}: {'; '.join(filter(None, map(str, causes(error))))}")
            if not (set(statuses) & set(_BUSY) or any(map(_is_dropped, causes(error)))):
                if {401, 403} & set(statuses) or isinstance(error, PermissionError):
                    fix = "Check the credentials in storage_options"
                    raise PermissionError(f"Access is refused to {said}. {fix}.") from None
                if isinstance(error, OSError | ValueError) and not set(statuses) - {404, 410}:
                    raise
                raise OSError(f"The store failed on {said}.") from None
            if pause is None:
                raise ConnectionError(
                    f"The store failed {len(PAUSES) + 1} times on {said}. Try again once it is "
                    "back; with a checkpoint, finished work is kept."
                ) from None
            time.sleep(pause)
    raise AssertionError


def _status(error: BaseException) -> int | None:
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    status = getattr(error, "status", None) or getattr(error, "code", None)
    return status if isinstance(status, int) else None


def _is_dropped(error: BaseException) -> bool:
    names = " ".join(kind.__name__ for kind in type(error).__mro__)
    return bool(_DROPPED.search(names)) or getattr(error, "errno", None) == errno.EBUSY


class Remote:
    """Stands in for an fsspec file system, whose `exists` and the like swallow every error."""

    def __init__(self, fs: Any) -> None:
        self.fs = fs

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "fs":
            raise AttributeError(name)
        method = getattr(self.fs, name)
        return lambda path, *a, **k: retried(partial(method, path, *a, **k), path)

    def _kind(self, path: str) -> str | None:
        """Some servers refuse, where others say that there is nothing."""
        try:
            return str(self.info(path)["type"])
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            return None

    def isfile(self, path: str) -> bool:
        return self._kind(path) == "file"

    def isdir(self, path: str) -> bool:
        return self._kind(path) == "directory"

    def open(self, path: str, mode: str = "rb", **settings: Any) -> io.RawIOBase:
        return _Stream(self.fs, path, settings)


class _Stream(io.RawIOBase):
    """A file that is opened again, at the same place, after a fault or in another process."""

    def __init__(self, fs: Any, path: str, settings: dict[str, Any]) -> None:
        self.fs, self.path, self.settings = fs, path, settings
        self._file: Any = None
        self._position = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return _Stream, (self.fs, self.path, self.settings)

    def _open(self) -> Any:
        file = self.fs.open(self.path, "rb", **self.settings)
        if (getattr(file, "size", None) or SMALL + 1) > SMALL:
            return file
        with file:
            return io.BytesIO(file.read())

    def _at_position(self, action: Callable[[Any], T]) -> T:
        def attempt() -> T:
            file, self._file = self._file or self._open(), None
            if file.tell() != self._position:
                file.seek(self._position)
            value = action(file)
            self._file, self._position = file, file.tell()
            return value

        return retried(attempt, self.path)

    def read(self, size: int | None = -1) -> bytes:
        return self._at_position(lambda file: file.read(-1 if size is None else size))

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)

    def readline(self, size: int | None = -1) -> bytes:
        return self._at_position(lambda file: file.readline())

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            self._at_position(lambda file: file.seek(offset, whence))
        else:
            self._position = offset + self._position * (whence == os.SEEK_CUR)
        return self._position

    def tell(self) -> int:
        return self._position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        super().close()


class RemoteZip(ZipFileSystem):
    """The members of a remote zip file. Unlike its parent, it can be sent to a worker."""

    def __init__(self, fs: Any, path: str) -> None:
        super().__init__(fs.open(path))
        self.source = fs, path

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteZip, self.source
