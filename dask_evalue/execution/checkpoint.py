"""Finished stages on disk, so that a killed run can go on from the last of them.

A run is a fixed sequence of stages, each a function of the data and of the stages before it.
Resuming runs the same code and answers the finished stages from their files.
"""

import io
import json
import os
import sys
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dask_evalue._version import __version__
from dask_evalue.errors import listing
from dask_evalue.io.labels import plain
from dask_evalue.storage import nodes
from dask_evalue.storage.folder import Folder

_MANIFEST = "checkpoint.json"


class Checkpoint:
    def __init__(
        self, path: str | os.PathLike[str], identity: Mapping[str, Any], width: int
    ) -> None:
        """`identity` holds all that decides the result. `width` is kept, since it cuts batches."""
        self.folder, self._count, self._paused = Folder.at(path), 0, False
        identity = json.loads(json.dumps({"version": __version__, **identity}))
        self.finished = self.folder.names()
        if _MANIFEST not in self.finished:
            if self.finished:
                raise FileExistsError(
                    f"checkpoint must be a new or empty folder, but {self.folder} holds something "
                    "else. Choose another path."
                )
            if not self.folder.fs:
                Path(self.folder.path).mkdir(parents=True, exist_ok=True)
            text = json.dumps({"identity": identity, "width": width}, indent=1)
            self.folder.write(_MANIFEST, text.encode())
        try:
            stored = json.loads(self.folder.read(_MANIFEST))
            self.width, earlier = int(stored["width"]), dict(stored["identity"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"The checkpoint {self.folder} is damaged. Remove it.") from None
        if changed := [name for name in identity if earlier.get(name) != identity[name]]:
            raise ValueError(
                f"A checkpoint resumes only the run that made it, but {self.folder} was made with "
                f"other {listing(changed)}. Remove it, or choose another path."
            )

    def shared_with_workers(self) -> Folder:
        if not self.folder.fs:
            nodes.needs(f"{self.folder.path}/{_MANIFEST}")
        return self.folder

    def has_next(self, stage: str) -> bool:
        return _name(self._count + 1, stage) in self.finished

    def replay(self, stage: str) -> Any:
        """The next stage's values, or None if it has yet to run."""
        if self._paused:
            return None
        self._count += 1
        name = _name(self._count, stage)
        return read(self.folder, name) if name in self.finished else None

    def record(self, stage: str, values: Any) -> None:
        if not self._paused:
            write(self.folder, _name(self._count, stage), values)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For work that only a resumed run does, which must not shift the sequence."""
        self._paused = True
        try:
            yield
        finally:
            self._paused = False


def _name(number: int, stage: str) -> str:
    return f"{number:05d}-{stage}.npz"


def write(folder: Folder, name: str, value: Any) -> None:
    arrays: dict[str, Any] = {}
    tree = json.dumps(_encode(value, arrays)).encode()
    np.savez(file := io.BytesIO(), tree=np.frombuffer(tree, dtype=np.uint8), **arrays)
    folder.write(name, file.getvalue())


def read(folder: Folder, name: str) -> Any:
    try:
        with np.load(io.BytesIO(folder.read(name)), allow_pickle=False) as arrays:
            return _decode(json.loads(arrays["tree"].tobytes()), arrays)
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError):
        raise ValueError(f"The checkpoint's file {folder}/{name} is damaged. Remove it.") from None


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return (
            {"labels": np.frompyfunc(plain, 1, 1)(value).tolist()}
            if value.size
            else {"empty": value.shape}
        )
    if isinstance(value, np.ndarray | np.generic):
        arrays[name := f"a{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_encode(v, arrays) for v in value]}
    if isinstance(value, dict):
        return {"dict": [_encode(pair, arrays) for pair in value.items()]}
    if is_dataclass(value):
        parts = [_encode(getattr(value, field.name), arrays) for field in fields(value)]
        return {f"{type(value).__module__} {type(value).__name__}": parts}
    return value


def _decode(tree: Any, arrays: Mapping[str, Any]) -> Any:
    if not isinstance(tree, dict):
        return tree
    ((kind, content),) = tree.items()
    if kind == "array":
        return arrays[content][()]
    if kind == "empty":
        return np.empty(content, dtype=object)
    if kind == "labels":
        return np.array(content, dtype=object)
    parts = [_decode(part, arrays) for part in content]
    containers: dict[str, Any] = {"list": list, "tuple": tuple, "dict": dict}
    return containers[kind](parts) if kind in containers else _sums_type(kind)(*parts)


def _sums_type(name: str) -> Any:
    """A file may name only a dataclass of this package, so that reading one runs no other code."""
    module, kind = name.split()
    found = vars(sys.modules[module])[kind]
    if not (is_dataclass(found) and found.__module__.startswith("dask_evalue.")):
        raise KeyError(name)
    return found
