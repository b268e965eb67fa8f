"""Writes to an object store, which has no rename but puts each object whole or not at all.

A zarr store is committed by its root `zarr.json`, which holds every array's metadata. Its chunks go
first, under whichever of zarr's two spellings of their keys the earlier store does not use.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from dask_evalue.storage.access import redacted
from dask_evalue.storage.remote import open_file_system

_ROOT = "zarr.json"
_MARK = ".saving"
_DOTTED = {"name": "v2", "configuration": {"separator": "."}}


def read(fs: Any, path: str) -> bytes | None:
    try:
        return bytes(fs.cat_file(path))
    except FileNotFoundError:
        return None


def write(fs: Any, path: str, data: bytes) -> None:
    try:
        fs.pipe_file(path, data)
    except FileNotFoundError:  # a file system that has folders
        if not fs.isdir(path[: path.find("/", 1)]):
            raise FileNotFoundError(
                f"The bucket or top folder of {path} does not exist. Make it."
            ) from None
        fs.makedirs(path.rpartition("/")[0], exist_ok=True)
        fs.pipe_file(path, data)


def keys(fs: Any, path: str) -> list[str]:
    return [key.removeprefix(path).lstrip("/") for key in fs.find(path) if not key.endswith("/")]


def check_free(url: str, overwrite: bool) -> set[str]:
    """The keys that are there. What an interrupted first save left counts as nothing."""
    fs, path = open_file_system(url)
    found = set(keys(fs, path.rstrip("/")))
    if found & {_ROOT, ".zgroup"}:
        if not overwrite:
            raise FileExistsError(f"{redacted(url)} exists. Pass overwrite=True to replace it.")
    elif found and _MARK not in found:
        raise FileExistsError(
            f"Only a zarr store is overwritten, but {redacted(url)} is not one. Move it."
        )
    return found


def publish(draft: Path, url: str, overwrite: bool) -> None:
    """`draft` is a flat zarr 3 group, as zarr writes it."""
    earlier, (fs, path) = check_free(url, overwrite), open_file_system(url)
    path = path.rstrip("/")
    in_use = json.loads(read(fs, f"{path}/{_ROOT}") or "{}").get("consolidated_metadata") or {}
    spellings = [own.get("chunk_key_encoding") for own in in_use.get("metadata", {}).values()]
    dotted = _ROOT in earlier and _DOTTED not in spellings

    arrays, chunks = {}, {}
    for folder in sorted(own.parent for own in draft.glob(f"*/{_ROOT}")):
        arrays[folder.name] = json.loads((folder / _ROOT).read_text())
        if dotted:
            arrays[folder.name]["chunk_key_encoding"] = _DOTTED
        for file in (own for own in folder.rglob("*") if own.is_file() and own.name != _ROOT):
            parts = file.relative_to(folder).parts
            key = (".".join(parts[1:]) or "0") if dotted else "/".join(parts)
            chunks[f"{folder.name}/{key}"] = file
    described = {f"{name}/{_ROOT}": json.dumps(own).encode() for name, own in arrays.items()}
    root = json.loads((draft / _ROOT).read_text())
    root["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": arrays}

    def put(objects: dict[str, bytes]) -> None:
        for key, data in objects.items():
            write(fs, f"{path}/{key}", data)

    def remove(stale: set[str]) -> None:
        for key in sorted(stale):
            with suppress(FileNotFoundError):
                fs.rm_file(f"{path}/{key}")

    put({_MARK: b""})
    # A chunk from an interrupted save would stand in for one that is empty in this.
    unused = {key for key in earlier if _is_chunk(key, dotted)} - chunks.keys()
    remove(unused)
    for key, file in chunks.items():
        put({key: file.read_bytes()})
    manifest = {_ROOT: json.dumps(root).encode()}
    put(manifest | described if _ROOT in earlier else described | manifest)
    remove((earlier | {_MARK}) - unused - chunks.keys() - described.keys() - {_ROOT})


def _is_chunk(key: str, dotted: bool) -> bool:
    name = key.partition("/")[2]
    return name[:1].isdigit() if dotted else name.partition("/")[0] == "c"
