"""The one writer behind saved results, exports, checkpoints and keys."""

import errno
import os
from pathlib import Path

import pytest

from dask_evalue.storage import atomic


def write_file(path, text):
    path.write_text(text)


def write_folder(path, text):
    path.mkdir()
    (path / "zarr.json").write_text(text)


def contents(folder):
    """The text of every file, drafts included."""
    return [file.read_text() for file in folder.rglob("*") if file.is_file()]


def full_disk(*arguments):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("write", [write_file, write_folder])
def test_the_target_changes_only_when_the_block_ends(write, tmp_path):
    write(target := tmp_path / "target", "old")
    with atomic.replacing(target) as draft:
        write(draft, "new")
        assert sorted(contents(tmp_path)) == ["new", "old"]
    assert contents(tmp_path) == ["new"] and list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize("write", [write_file, write_folder])
def test_a_full_disk_leaves_the_target_and_no_draft(write, tmp_path, monkeypatch):
    write(target := tmp_path / "target", "old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"), atomic.replacing(target) as draft:
        write(draft, "new")
    assert contents(tmp_path) == ["old"] and list(tmp_path.iterdir()) == [target]


def test_a_store_is_replaced_or_put_back_where_folders_cannot_be_swapped(tmp_path, monkeypatch):
    write_folder(target := tmp_path / "target", "old")
    monkeypatch.setattr(atomic, "_exchange", lambda *_: False)
    with atomic.atomic_directory(target, overwrite=True) as draft:
        (draft / "zarr.json").write_text("new")
    assert contents(tmp_path) == ["new"]

    def rename(source, destination):
        (full_disk if source.suffix == ".partial" else os.rename)(source, destination)

    monkeypatch.setattr(Path, "rename", rename)
    with pytest.raises(OSError, match="No space"), atomic.replacing(target) as draft:
        write_folder(draft, "newer")
    assert contents(tmp_path) == ["new"] and list(tmp_path.iterdir()) == [target]


def test_a_store_that_appears_meanwhile_is_not_overwritten(tmp_path):
    with pytest.raises(FileExistsError), atomic.atomic_directory(tmp_path / "target", False):
        write_folder(tmp_path / "target", "another run's")
    assert contents(tmp_path) == ["another run's"]
