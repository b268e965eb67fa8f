"""Split a CSV file's rows into fields of raw text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pyarrow as pa
import pyarrow.csv

from dask_evalue.errors import listing
from dask_evalue.io.csv.bytes import RowSplitter, TextFile
from dask_evalue.io.csv.options import setting
from dask_evalue.io.csv.values import QUOTABLE
from dask_evalue.io.files import File

_SENTINEL = b"\x01end"


@dataclass(frozen=True)
class Dialect:
    """How one file lays out its rows."""

    text: TextFile
    splitter: RowSplitter
    names: list[str]
    header: bytes
    first: int  # the offset of the first row
    units: dict[str, str]  # from a row under the header
    comments: Literal["announced", "unannounced"] | None  # None if # starts labels instead

    @property
    def file(self) -> File:
        return self.text.file

    def split(self, rows: bytes, names: Sequence[str], strict: bool = True) -> pa.Table:
        """The fields `names` of whole rows, as bytes. Unless `strict`, bad rows are skipped."""
        mark, width = self.splitter.delimiter, len(self.names)
        # An open quote would silently swallow the rest, and this row with it.
        last = mark.encode().join([_SENTINEL] * width)
        rows = b"".join([self._normalise(rows), b"\n", last, b"\n"])
        invalid: list[Any] = []

        def on_invalid(row: Any) -> str:
            content = row.text.strip(f'{mark} \t"\x1a\0')
            if content and not content.startswith("#"):
                invalid.append(row)
            return "error" if invalid and strict else "skip"

        def parse(rows: bytes) -> pa.Table:
            return pyarrow.csv.read_csv(
                pa.py_buffer(rows),
                pyarrow.csv.ReadOptions(
                    column_names=self.names, use_threads=False, block_size=min(len(rows), 2**30)
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=mark, newlines_in_values=True, invalid_row_handler=on_invalid
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=names,
                    column_types=dict.fromkeys(names, pa.binary()),
                    null_values=list(QUOTABLE),
                    strings_can_be_null=True,
                    quoted_strings_can_be_null=False,
                ),
            )

        try:
            table = parse(rows)
        except pa.ArrowInvalid as error:
            raise self._invalid_row_error(invalid[0] if invalid else None, error) from None
        if len(table) and table[0][-1].as_py() == _SENTINEL:
            return table.slice(0, len(table) - 1)
        if strict:
            raise self._open_quote_error()
        return table

    def comment_lines(self, rows: bytes) -> list[bytes]:
        has_any = self.comments and b"#" in rows
        return (
            [found[0] for found in self._comment.finditer(rows) if not found[1]] if has_any else []
        )

    @property
    def _comment(self) -> re.Pattern[bytes]:
        """Matches a comment; or, as group 1, a quoted field, whose lines are none."""
        mark = re.escape(self.splitter.delimiter.encode())
        quoted = rb'(?<![^\r\n%b])("[^"]*(?:""[^"]*)*")' % mark
        return re.compile(quoted + rb"|(?<![^\r\n])#(?!N/A\b|[A-Z/0]+[!?])[^\r\n]*")

    def _normalise(self, rows: bytes) -> bytes:
        """Rows in UTF-8, without repeats of the header, comments, empty rows or padding."""
        newline, mark = self.splitter.newline, self.splitter.delimiter.encode()
        if self.header in rows:  # files were joined end to end
            rows = re.sub(rb"(?<![^\r\n])%b(?![^\r\n])" % re.escape(self.header), b"", rows)
        if self.comments and b"#" in rows and (rows.startswith(b"#") or newline + b"#" in rows):
            rows = self._comment.sub(rb"\1", rows)
        if not rows.isascii():
            # Arrow cannot hand over an invalid row that is not UTF-8, so bad bytes become U+FFFD.
            rows = rows.decode(self.text.encoding, "replace").encode()
        rows = rows.rstrip(b"\x1a\0")
        if mark == b" ":
            rows = re.sub(rb'("[^"]*")|[ \t]{2,}|\t', lambda match: match[1] or b" ", rows)
            return re.sub(rb" ?([\r\n]) ?", rb"\1", rows).strip(b" ")
        empty = mark * (len(self.names) - 1)
        if empty and (rows.startswith(empty) or newline + empty in rows):
            rows = re.sub(rb"(?<![^\r\n])%b+(?![^\r\n])" % re.escape(mark), b"", rows)
        if b'"' in rows and mark + b' "' in rows:
            rows = re.sub(rb'(?:(?<=%b) +)?("[^"]*")' % re.escape(mark), rb"\1", rows)
        return rows

    def _invalid_row_error(self, row: Any, cause: Exception) -> ValueError:
        if row is None:
            return ValueError(f"{self.file.url} cannot be read as CSV: {cause}")
        if _SENTINEL.decode() in row.text:
            return self._open_quote_error()
        return ValueError(
            f"Every row of {self.file.url} must have {len(self.names)} fields, as its header "
            f"({listing(self.names, 3)}) does, but this one has {row.actual_columns}: "
            f"{row.text[:200]!r}. Mend or remove it. If the header was misjudged, say where it is "
            f"with {setting('skip_rows', 2)}, or give the delimiter likewise."
        )

    def _open_quote_error(self) -> ValueError:
        return ValueError(
            f'A field of {self.file.url} opens with a quote (") that is not closed, or holds '
            "whole rows. Close the quote, or read the file with pandas and pass the frame."
        )
