"""Writes that happen whole or not at all, and never over something unasked."""

import ctypes
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from dask_evalue.storage import objects
from dask_evalue.storage.access import is_url
from dask_evalue.storage.remote import open_file_system

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_ZARR_MARKS = ("zarr.json", ".zgroup")


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yields a free path, to make a file or a folder at. It becomes `target` if the block succeeds.

    A kill or a full disk leaves `target` as it was.
    """
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield draft
        for file in filter(Path.is_file, [draft, *draft.rglob("*")]):
            with file.open("r+b") as handle:  # a full disk may show only now
                os.fsync(handle.fileno())
        if draft.is_dir() and target.is_dir():
            _replace_folder(draft, target)
        else:
            draft.replace(target)
    finally:
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        else:
            draft.unlink(missing_ok=True)


@contextmanager
def atomic_directory(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """`replacing`, for a zarr store at a path that the user chose."""
    if is_url(path):
        with TemporaryDirectory() as folder:
            yield Path(folder)
            objects.publish(Path(folder), os.fspath(path), overwrite)
        return
    target = _destination(path, overwrite)
    if target.exists() and not _replaceable(target):
        raise FileExistsError(f"Only a zarr store is overwritten, but {path} is not one. Move it.")
    with replacing(target) as draft:
        draft.mkdir(parents=True)
        yield draft
        _destination(path, overwrite)  # another run may have saved there meanwhile
    shutil.rmtree(set_aside(target), ignore_errors=True)


def write_text(path: str | os.PathLike[str], text: str, overwrite: bool) -> None:
    if not is_url(path):
        with replacing(_destination(path, overwrite)) as draft:
            draft.write_text(text, encoding="utf-8", newline="")
        return
    fs, key = open_file_system(path)
    if not overwrite and fs.isfile(key):
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    objects.write(fs, key, text.encode())


def set_aside(target: Path) -> Path:
    """Where the earlier store waits, on a file system that cannot exchange two folders."""
    return target.with_name(f".{target.name}.previous")


def _destination(path: str | os.PathLike[str], overwrite: bool) -> Path:
    target = Path(path).expanduser().resolve()
    if target.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    return target


def _replace_folder(draft: Path, target: Path) -> None:
    if _exchange(draft, target):
        return
    shutil.rmtree(set_aside(target), ignore_errors=True)
    try:
        target.rename(set_aside(target))
        draft.rename(target)
    finally:
        if not target.exists():
            set_aside(target).rename(target)


def _replaceable(target: Path) -> bool:
    marked = any((target / mark).exists() for mark in _ZARR_MARKS)
    return target.is_dir() and (marked or not any(target.iterdir()))


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where Linux and the file system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    paths = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second))
    return rename is not None and rename(*paths, _RENAME_EXCHANGE) == 0
