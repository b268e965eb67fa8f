"""Find the files behind a path, glob or URL, and tell their formats from their first bytes."""

import contextlib
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import IO, Any, Literal, TypeVar

from dask.base import tokenize
from dask.utils import natural_sort_key
from fsspec.implementations.local import LocalFileSystem

from dask_evalue.errors import listing, warn
from dask_evalue.storage import nodes
from dask_evalue.storage.access import redacted
from dask_evalue.storage.remote import SMALL, open_file_system, patient

Format = Literal["CSV", "Parquet", "zarr", "netCDF", "GHCN", "GHCN stations", "index"]
T = TypeVar("T")

WEB = ("http://", "https://")

_GLOB = re.compile(r"[*?\[]")
_ZARR_METADATA = ("zarr.json", ".zgroup", ".zmetadata", ".zarray")
_MARKERS = ("/_SUCCESS", "_metadata", ".crc", "_$folder$")
_TIMES = ("mtime", "LastModified", "last_modified", "Last-Modified", "updated", "created")
_SIGNATURES: dict[bytes, Format] = {
    b"PAR1": "Parquet",
    b"\x89HDF": "netCDF",
    b"CDF\x01": "netCDF",
    b"CDF\x02": "netCDF",
    b"CDF\x05": "netCDF",
}
_STATION = rb"[A-Z]{2}[\w-]{9}"
_MONTHS = rb"\d{4}(?: *-?\d*\.\d+| +-?\d+){12}\s"
# How text in a fixed layout starts.
_LAYOUTS: dict[bytes, Format] = {
    _STATION + rb"\d{6}\w{4}[ \d-]{5}": "GHCN",
    rb"(ID,DATE.*\n)?" + _STATION + rb",\d{4}-?\d\d-?\d\d,\w{4},-?\d+(,[^,\n]?){3},": "GHCN",
    _STATION + rb" [ \d-]{3}\.\d{4} [ \d-]{4}\.\d{4} [ \d-]{4}\.\d ": "GHCN stations",
    rb"\s*(\d{4} +\d{4}\s+)?" + _MONTHS: "index",
    rb"\s*(\d{4} +\d\d? +\S+ *\r?\n *){2}|\s*SEAS +YR ": "index",
}


@dataclass(frozen=True)
class File:
    """A file, or the folder of a zarr store."""

    fs: Any
    path: str
    url: str  # what messages call it, without any secret
    format: Format
    size: int | None = None  # a web server need not say
    keys: dict[str, str] = field(default_factory=dict)  # from folders named key=value
    magic: bytes = b""  # its first bytes

    @property
    def local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def open(self) -> IO[bytes]:
        return self.fs.open(self.path, "rb")


def find(location: Any) -> list[File]:
    """The files that a path, folder, glob, URL or fsspec mapper stands for, in natural order."""
    if not isinstance(location, str | os.PathLike):
        fs, path = patient(location.fs), location.root
        url = fs.unstrip_protocol(path)
    elif url := os.fspath(location):
        fs, path = open_file_system(url)
    else:
        raise ValueError("The path of the data is empty. Give a file, a folder, a glob or a URL.")
    found = _find(fs, path, redacted(url))
    nodes.needs(*(file.path for file in found if file.local))
    return found


def _find(fs: Any, path: str, url: str) -> list[File]:
    if _is_zarr(fs, path):
        return [File(fs, path, _url(fs, path, url), "zarr")]
    if fs.isfile(path):
        return [_identify(fs, path, _url(fs, path, url), path)]
    if fs.isdir(path):
        root, matches = path, [path]
    elif _GLOB.search(path):
        root, matches = _GLOB.split(path)[0].rpartition("/")[0], fs.glob(path)
    else:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            fs.info(path)  # a refusal says so
        raise FileNotFoundError(f"There is no file or folder {url!r}. Check the path.")
    found = {inner for match in matches for inner in _contents(fs, match)}
    paths = sorted(sorted(found), key=natural_sort_key)
    if not paths:
        raise FileNotFoundError(f"No data file matches {url!r}. Check the path or the pattern.")
    return for_each(lambda inner: _identify(fs, inner, _url(fs, inner), root), paths)


def stamp(files: Sequence[File]) -> str | None:
    """A digest that changes when a file is added, removed or written to. None if a server would
    not show that, so that only the rows themselves can tell.
    """
    entries = {}
    for file in files:
        if file.format != "zarr" or file.size is not None:
            entries[file.path] = file.fs.info(file.path)
            continue
        with contextlib.suppress(PermissionError):
            if not file.path.startswith(WEB) and (own := file.fs.find(file.path, detail=True)):
                entries |= own
                continue
        return None
    times = {path: _times(info) for path, info in entries.items()}
    if not all(times.values()):
        return None
    return tokenize({path: (info.get("size"), times[path]) for path, info in entries.items()})


def _times(info: dict[str, Any]) -> list[str]:
    """The tag too, since an object's time counts only seconds."""
    return [
        *[str(info[name]) for name in _TIMES if info.get(name)][:1],
        *filter(None, [info.get("ETag")]),
    ]


def batches(items: Sequence[T], sizes: Sequence[int], limit: int) -> list[list[T]]:
    """Consecutive items, as many together as stay within `limit`. There is at least one batch."""
    result: list[list[T]] = [[]]
    total = 0
    for item, size in zip(items, sizes, strict=True):
        if total and total + size > limit:
            result.append([])
            total = 0
        result[-1].append(item)
        total += size
    return result


def for_each(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Map on threads, since opening many remote files is mostly waiting."""
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(function, items))


def warn_of_absence(name: str, urls: Sequence[str]) -> None:
    if urls:
        warn(
            f"Column {name!r} is not in {listing(urls, 3)}, so it is missing in all those rows. "
            "Check its spelling there, or leave it out of the formula."
        )


def _url(fs: Any, path: str, given: str | None = None) -> str:
    return path if isinstance(fs, LocalFileSystem) else given or redacted(fs.unstrip_protocol(path))


def _zarr_metadata(fs: Any, path: str) -> Iterator[str]:
    return filter(fs.isfile, (f"{path.rstrip('/')}/{mark}" for mark in _ZARR_METADATA))


def _is_zarr(fs: Any, path: str) -> bool:
    has_query = "?" in path and path.startswith(WEB)  # it would swallow the appended name
    return not has_query and any(_zarr_metadata(fs, path))


def _contents(fs: Any, path: str) -> list[str]:
    """The data files and stores at or under `path`, without markers such as _SUCCESS."""
    if not fs.isdir(path) or _is_zarr(fs, path):
        return [] if path.endswith(_MARKERS) else [path]
    found: list[str] = []
    for entry in fs.ls(path, detail=True):
        inner = entry["name"].rstrip("/")
        name = inner.rpartition("/")[2]
        is_hidden = ("=" not in name and name.startswith((".", "_"))) or inner.endswith(_MARKERS)
        if inner != path.rstrip("/") and not is_hidden:
            found += [inner] if entry["type"] == "file" else _contents(fs, inner)
    return found


def _identify(fs: Any, path: str, url: str, root: str) -> File:
    info = fs.info(path)
    if info["type"] == "directory":
        return File(fs, path, url, "zarr")
    with fs.open(path, "rb", block_size=2**16) as stream:
        magic = stream.read(8)
        kind = _SIGNATURES.get(magic[:4], "CSV")
        if path.startswith(WEB) and (info.get("size") or 0) > SMALL:
            _require_ranges(stream, url)
        if magic.startswith(b"PK\x03\x04"):
            kind = _zipped_format(stream, url)
        elif kind == "CSV":
            stream.seek(0)
            kind = _unsigned_format(stream.read(min(info.get("size") or 0, 2**16 + 8)))
    folders = path.removeprefix(root).split("/")[:-1]
    keys = dict(folder.split("=", 1) for folder in folders if "=" in folder)
    return File(fs, path, url, kind, info.get("size"), keys, magic)


def _unsigned_format(head: bytes) -> Format:
    # HDF5 may start after 512 bytes of anything, or 1,024, and so on.
    if any(head.startswith(b"\x89HDF\r\n\x1a\n", 2**power) for power in range(9, 17)):
        return "netCDF"
    with contextlib.suppress(zlib.error):  # unless it is gzip
        head = zlib.decompressobj(31).decompress(head, 512)
    head = head[:512].removeprefix(b"\xef\xbb\xbf")
    return next((kind for start, kind in _LAYOUTS.items() if re.match(start, head)), "CSV")


def _require_ranges(stream: IO[bytes], url: str) -> None:
    try:
        stream.seek(-1, os.SEEK_END)
        stream.read(1)
    except ValueError as error:
        raise ValueError(
            f"Files are read in parts, but the server of {url} sends only whole ones. "
            "Download the file, and pass its path."
        ) from error


def _zipped_format(stream: IO[bytes], url: str) -> Format:
    try:
        members = zipfile.ZipFile(stream).namelist()
    except zipfile.BadZipFile as error:
        raise ValueError(f"{url} is a damaged zip file ({error}). Copy it again.") from error
    if set(members) & set(_ZARR_METADATA):
        return "zarr"
    if "[Content_Types].xml" in members or "mimetype" in members:
        raise ValueError(f"{url} is a spreadsheet. Save it as CSV, or pass pd.read_excel(path).")
    if len(members) != 1:
        raise ValueError(
            f"A zip file must hold one table, but {url} holds {listing(members, 4) or 'nothing'}. "
            f"Unpack it, or choose with a URL such as 'zip://*.csv::{url}'."
        )
    return "CSV"
