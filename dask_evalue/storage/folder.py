"""A folder of small files, local or remote, each written whole."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask_evalue.storage import objects
from dask_evalue.storage.access import is_url, redacted
from dask_evalue.storage.atomic import replacing
from dask_evalue.storage.remote import open_file_system


@dataclass(frozen=True)
class Folder:
    path: str
    fs: Any = None  # if it is remote

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> "Folder":
        if not is_url(location):
            return cls(str(Path(location).expanduser().resolve()))
        fs, path = open_file_system(location)
        return cls(path.rstrip("/"), fs)

    def __str__(self) -> str:
        return redacted(self.fs.unstrip_protocol(self.path)) if self.fs else self.path

    def names(self) -> set[str]:
        """Without hidden ones. A file in the folder's place has the name ""."""
        if self.fs:
            return {key for key in objects.keys(self.fs, self.path) if not key.startswith(".")}
        own = Path(self.path)
        return {""} if own.is_file() else {file.name for file in own.glob("[!.]*")}

    def read(self, name: str) -> bytes:
        return (
            self.fs.cat_file(f"{self.path}/{name}")
            if self.fs
            else Path(self.path, name).read_bytes()
        )

    def write(self, name: str, data: bytes) -> None:
        if self.fs:
            return objects.write(self.fs, f"{self.path}/{name}", data)
        with replacing(Path(self.path, name)) as draft:
            draft.write_bytes(data)
        return None
