"""Find a CSV file's delimiter and header, and split its rows into fields of raw text."""

import contextlib
import csv
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.csv

from dask_evalue.errors import listing
from dask_evalue.io.csv.bytes import RowSplitter, TextFile
from dask_evalue.io.csv.options import CSV, setting
from dask_evalue.io.files import File
from dask_evalue.io.frames import refuse_duplicates

_DELIMITERS = "\t;|, "  # the less likely a character is to be in a field, the earlier
_SNIFFED_LINES = 300
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_SENTINEL = b"\x01end"


@dataclass(frozen=True)
class Dialect:
    """How one file lays out its rows."""

    text: TextFile
    splitter: RowSplitter
    names: list[str]
    header: bytes
    first: int  # the offset of the first row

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
                    include_columns=names, column_types=dict.fromkeys(names, pa.binary())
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

    def _normalise(self, rows: bytes) -> bytes:
        """Rows in UTF-8, without repeats of the header, empty rows, or padding before quotes."""
        newline, mark = self.splitter.newline, self.splitter.delimiter.encode()
        if self.header in rows:  # files were joined end to end
            rows = re.sub(rb"(?<![^\r\n])%b(?![^\r\n])" % re.escape(self.header), b"", rows)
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


class _Row(NamedTuple):
    fields: list[str]
    start: int  # its first line
    stop: int


class _Candidate(NamedTuple):
    """The head of a file as one delimiter splits it."""

    delimiter: str
    header: _Row
    body: list[_Row]
    width: int
    score: tuple[Any, ...]


def sniff(file: File, options: CSV) -> Dialect:
    text = TextFile.detect(file, options.encoding)
    skip = options.skip_rows or 0
    lines = _first_lines(text, skip + _SNIFFED_LINES)
    decoded = [line.decode(text.encoding, "replace").lstrip("\ufeff") for line in lines]
    delimiters = options.delimiter or _DELIMITERS
    if decoded and (declared := re.fullmatch(r'"?sep=(.)"?\s*', decoded[0])):  # as for Excel
        delimiters, skip = options.delimiter or declared[1], max(skip, 1)
    given = options.skip_rows is not None
    candidates = [_candidate(decoded, skip, mark, given) for mark in delimiters]
    best = max(filter(None, candidates), key=lambda candidate: candidate.score, default=None)
    if best is None:
        raise ValueError(f"{file.url} has no header and no rows. Check that it was fully written.")

    header = b"".join(lines[best.header.start : best.header.stop])
    if "\ufffd" in "".join(best.header.fields):
        raise text.encoding_error(re.findall(rb"[\w ]*[\x80-\xff]+[\w ]*", header)[0])
    if not given and _is_data(best.header.fields, best.body):
        raise ValueError(
            f"The first row of {file.url} must name the columns, but it looks like data: "
            f"{listing(best.header.fields, 4)}. Add a header; or, if these are the names, say so "
            f"with {setting('skip_rows', best.header.start)}."
        )
    names = _names(best)
    refuse_duplicates(names, file.url)
    newline = b"\r" if header.endswith(b"\r") and b"\r\n" not in b"".join(lines) else b"\n"
    window = max(2**16, 8 * max(map(len, lines)))
    first = sum(map(len, lines[: best.header.stop]))
    splitter = RowSplitter(newline, best.delimiter, len(names), window)
    return Dialect(text, splitter, names, header.rstrip(b"\r\n"), first)


def _first_lines(text: TextFile, count: int) -> list[bytes]:
    """Up to `count` whole lines; fewer, but several, if they are very long."""
    for size in (2**16, 2**20, 2**24, 2**27):
        head = text.head(size)
        lines = head.splitlines(keepends=True)
        if len(head) < size:
            return lines[:count]
        if len(lines) > count or (size >= 2**20 and len(lines) > count - _SNIFFED_LINES + 5):
            break
    return lines[:-1][:count]


def _candidate(
    lines: list[str], skip: int, delimiter: str, header_first: bool
) -> _Candidate | None:
    rows = _rows(lines, skip, delimiter)
    table = [row for row in rows if not row.fields[0].startswith("#")] or rows
    if not table:
        return None
    # The later rows are the least likely to be titles.
    widths = Counter(len(row.fields) for row in table[len(table) // 2 :])
    width = max(widths, key=lambda count: (widths[count], count))
    header = rows[0] if header_first else _find_header(rows, table, width)
    body = [row for row in table if row.start > header.start]
    if not body:
        width = len(header.fields)
    share = sum(len(row.fields) == width for row in body) / len(body) if body else 1
    fits = width > 1 and len(header.fields) > 1 and abs(len(header.fields) - width) <= 1
    named = not _is_data(header.fields, body)
    rank = -_DELIMITERS.find(delimiter)
    score = (fits and share > 0.5, fits and delimiter != " ", named, round(share, 1), rank)
    return _Candidate(delimiter, header, body, width, score)


def _rows(lines: list[str], skip: int, delimiter: str) -> list[_Row]:
    """The rows that are not empty, with their fields trimmed."""
    source = lines[skip:]
    if delimiter == " ":
        source = [line.replace("\t", " ").strip() + "\n" for line in source]
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    rows, start = [], skip
    # A wrong delimiter can make a field past the module's limit; the rows before it will do.
    with contextlib.suppress(csv.Error):
        for fields in reader:
            row = _Row([field.strip() for field in fields], start, skip + reader.line_num)
            start = row.stop
            if any(row.fields):
                rows.append(row)
    return rows


def _find_header(rows: list[_Row], table: list[_Row], width: int) -> _Row:
    """The row above the data that names the most columns; titles and notes name fewer."""
    full = [row for row in table if len(row.fields) == width]
    data = next((row for row in full if any(map(_NUMBER.fullmatch, row.fields[1:]))), None)
    if data is None:
        data = next((row for row in full if _NUMBER.fullmatch(row.fields[0])), full[0])
    above = [row for row in table if row.start < data.start]
    filled = max(sum(map(bool, row.fields)) for row in full)

    def named(row: _Row) -> int:
        index = not row.fields[0]  # pandas and R leave the index unnamed
        return sum(map(bool, row.fields)) + index

    fitting = [r for r in above if abs(len(r.fields) - width) <= 1 and 2 * named(r) > filled]
    if fitting:
        return max(fitting, key=lambda row: min(named(row), width))
    before = [row for row in rows if row.start < data.start]
    if before and before[-1].fields[0].startswith("#"):  # as numpy.savetxt writes it
        first, *others = before[-1].fields
        fields = [*filter(None, [first.lstrip("#").strip()]), *others]
        if len(fields) == width:
            return before[-1]._replace(fields=fields)
    return data


def _is_data(fields: list[str], body: list[_Row]) -> bool:
    """Whether a row has numbers where the next has. Rising ones, such as years, are names."""
    numeric = [bool(_NUMBER.fullmatch(field)) for field in fields]
    if not any(numeric) or not body:
        return False
    numbers = list(itertools.compress(fields, numeric))
    if len(numbers) > 2 and all(map(str.isdecimal, numbers)):
        steps = {int(b) - int(a) for a, b in itertools.pairwise(numbers)}
        if len(steps) == 1 and min(steps) > 0:
            return False
    pairs = zip(fields, numeric, body[0].fields, strict=False)
    return not any(
        _NUMBER.fullmatch(below) and not is_number and field not in ("", "NA")
        for field, is_number, below in pairs
    )


def _names(candidate: _Candidate) -> list[str]:
    fields, width = list(candidate.header.fields), candidate.width
    if len(fields) == width - 1:
        # Either the rows end with a delimiter, or they start with R's row names.
        trailing = not any(row.fields[-1] for row in candidate.body)
        fields.insert(len(fields) if trailing else 0, "")
    elif len(fields) == width + 1 and not fields[-1]:
        fields.pop()
    return [field or f"Unnamed: {number}" for number, field in enumerate(fields)]
