"""The bytes of a CSV file: compression, encoding, and where it is safe to cut between rows."""

import codecs
import csv
import gzip
import io
import itertools
import json
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow as pa
from fsspec.compression import compr

from dask_evalue.io.csv.options import setting
from dask_evalue.io.files import File

_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    **{b"BZh%d1AY" % level: "bz2" for level in range(1, 10)},
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"PK\x03\x04": "zip",
}
# In these, the byte of a line feed can be part of another character.
_WIDE = ("utf-16", "utf-32", "utf-7", "iso2022")
_CORRUPT = (EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True)
class TextFile:
    """A file seen as bytes in which ASCII characters stand for themselves."""

    file: File
    stored_encoding: str
    compression: str | None

    @classmethod
    def detect(cls, file: File, encoding: str | None) -> "TextFile":
        compression = next((c for s, c in _COMPRESSIONS.items() if file.magic.startswith(s)), None)
        start = cls(file, "utf-8", compression).head(4096)
        found = json.detect_encoding(start)  # from a byte-order mark, or the zeros around ASCII
        if encoding is None or found in ("utf-8-sig", "utf-16", "utf-32"):
            encoding = found
        sample = start.decode(encoding, "replace").rstrip("\0")
        if sample.count("\0") > len(sample) / 200 or sample.startswith("GRIB"):
            raise ValueError(
                f"data must be CSV, Parquet, zarr or netCDF, but {file.url} is some other binary "
                f"file, which starts with {start[:8]!r}. Open it with pandas or xarray, and pass "
                "the result."
            )
        return cls(file, codecs.lookup(encoding).name.removesuffix("-sig"), compression)

    @property
    def encoding(self) -> str:
        """Of the bytes that `open` gives."""
        return "utf-8" if self.stored_encoding.startswith(_WIDE) else self.stored_encoding

    @property
    def seekable(self) -> bool:
        plain = self.compression is None and self.encoding == self.stored_encoding
        return plain and self.file.size is not None

    @contextmanager
    def open(self) -> Iterator[Callable[[int], bytes]]:
        """A function that reads about as many more bytes as it is asked for."""
        try:
            with self.file.open() as raw:
                if self.compression == "zstd":  # fsspec would need another package
                    stream = io.BufferedReader(pa.input_stream(raw, "zstd"))
                else:
                    stream = compr[self.compression](raw, mode="rb")
                if self.encoding == self.stored_encoding:
                    yield stream.read
                else:
                    decoded = io.TextIOWrapper(stream, self.stored_encoding, newline="")
                    yield lambda size: decoded.read(size).encode()
        except _CORRUPT as error:
            raise ValueError(
                f"{self.file.url} is damaged or unfinished ({error}). Copy it again."
            ) from error
        except UnicodeDecodeError as error:
            raise self.encoding_error(error.object[max(error.start - 20, 0) : error.end]) from error

    def head(self, size: int) -> bytes:
        with self.open() as read:
            return read(size)

    def encoding_error(self, value: bytes | str, where: str = "") -> ValueError:
        return ValueError(
            f"{self.file.url} is not in {self.stored_encoding.upper()}: it holds {value!r}{where}. "
            f"Name its code page, as with {setting('encoding', 'cp1252')}, or save it as UTF-8."
        )


@dataclass(frozen=True)
class RowSplitter:
    """Finds where a row starts from the bytes that follow, so that neighbours agree on it."""

    newline: bytes
    delimiter: str
    width: int  # fields in a row
    window: int  # bytes to look at

    def between(self, file: File, start: int, stop: int, first: int) -> bytes:
        """The rows that start from about `start` to about `stop`. The very first is at `first`."""
        with file.open() as stream:
            ends = []
            for offset in (start, stop):
                stream.seek(offset)
                ends.append(offset + (self._advance(stream.read)[0] if offset > first else 0))
            if ends[1] < ends[0]:  # the neighbours would both read some rows
                raise ValueError(
                    f"The quotes in {file.url} hide where rows start near byte {start:,}. "
                    "Close any open quote, or raise evalue.block-size in Dask's configuration."
                )
            stream.seek(ends[0])
            return stream.read(ends[1] - ends[0])

    def stream(self, text: TextFile, first: int, size: int) -> Iterator[bytes]:
        """Runs of whole rows from a file that can be read only in order."""
        with text.open() as read:
            pending = read(first)[first:]
            while True:
                more = read(size)
                cut, ahead = self._advance(read)
                yield pending + more + ahead[:cut]
                pending = ahead[cut:]
                if not more:
                    return

    def _advance(self, read: Callable[[int], bytes]) -> tuple[int, bytes]:
        """How far ahead the next row starts, and the bytes read to find out."""
        ahead = read(self.window)
        while self.newline not in ahead and (more := read(self.window)):
            ahead += more
        skipped, newline, rest = ahead.partition(self.newline)
        cut = len(skipped) + len(newline)
        if b'"' in ahead:
            lines = rest.splitlines(keepends=True)
            at_end = len(ahead) < self.window  # then the next "row" may be the file's end
            candidates = range(min(len(lines) + at_end, 1000))
            starts = (i for i in candidates if self._starts_row(lines[i:]))
            cut += sum(map(len, lines[: next(starts, 0)]))
        return cut, ahead

    def _starts_row(self, lines: list[bytes]) -> bool:
        """Whether whole rows follow, and not the rest of a quoted field with line breaks."""
        decoded = (line.decode("latin-1") for line in lines)
        reader = csv.reader(decoded, delimiter=self.delimiter, skipinitialspace=True)
        try:
            for row in itertools.islice(filter(None, reader), 3):
                quotes = sum(line.count(b'"') for line in lines[: reader.line_num])
                if quotes % 2 or len(row) != self.width:
                    return False
        except csv.Error:
            return False
        return True
