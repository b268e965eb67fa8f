"""Writes that happen whole or not at all, and never over something unasked."""

import ctypes
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_ZARR_MARKS = ("zarr.json", ".zgroup")


def check_destination(path: str | os.PathLike[str], overwrite: bool) -> Path:
    if "://" in os.fspath(path):
        raise ValueError(f"Only a local path can be written atomically, not {path}. Copy it later.")
    target = Path(path).expanduser().resolve()
    if target.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    return target


def set_aside(target: Path) -> Path:
    """Where the earlier store waits, on a file system that cannot exchange two folders."""
    return target.with_name(f".{target.name}.previous")


@contextmanager
def atomic_directory(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Yields a new folder, which becomes `path` if the block succeeds."""
    target = check_destination(path, overwrite)
    if target.exists() and not _replaceable(target):
        raise FileExistsError(f"Only a zarr store is overwritten, but {path} is not one. Move it.")
    draft = _draft(target)
    draft.mkdir(parents=True)
    try:
        yield draft
        for file in filter(Path.is_file, draft.rglob("*")):
            with file.open("r+b") as handle:  # a full disk may show only now
                os.fsync(handle.fileno())
        if not check_destination(path, overwrite).exists():
            draft.rename(target)
        elif not _exchange(draft, target):
            shutil.rmtree(set_aside(target), ignore_errors=True)
            target.rename(set_aside(target))
            draft.rename(target)
    finally:
        if set_aside(target).exists() and not target.exists():
            set_aside(target).rename(target)
        for leftover in (draft, set_aside(target)):
            shutil.rmtree(leftover, ignore_errors=True)


def write_text(path: str | os.PathLike[str], text: str, overwrite: bool) -> None:
    target = check_destination(path, overwrite)
    draft = _draft(target)
    try:
        draft.write_text(text, encoding="utf-8", newline="")
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _draft(target: Path) -> Path:
    return target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")


def _replaceable(target: Path) -> bool:
    marked = any((target / mark).exists() for mark in _ZARR_MARKS)
    return target.is_dir() and (marked or not any(target.iterdir()))


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where Linux and the file system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    paths = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second))
    return rename is not None and rename(*paths, _RENAME_EXCHANGE) == 0
