"""Find a CSV file's delimiter, its header and its units."""

import contextlib
import csv
import itertools
import re
from collections import Counter
from typing import Any, NamedTuple

from dask_evalue.errors import listing
from dask_evalue.io import units
from dask_evalue.io.csv.bytes import RowSplitter, TextFile
from dask_evalue.io.csv.dialect import Dialect
from dask_evalue.io.csv.options import CSV, setting
from dask_evalue.io.csv.values import MISSING
from dask_evalue.io.files import File

_DELIMITERS = "\t;|, "  # the less likely a character is to be in a field, the earlier
_SNIFFED_LINES = 300
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")


class _Row(NamedTuple):
    fields: list[str]
    start: int  # its first line
    stop: int


class _Candidate(NamedTuple):
    """The head of a file as one delimiter splits it."""

    delimiter: str
    header: _Row
    next_row: _Row | None  # even if it is a comment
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
    stated, last = _units(best, names)
    newline = b"\r" if header.endswith(b"\r") and b"\r\n" not in b"".join(lines) else b"\n"
    window = max(2**16, 8 * max(map(len, lines)))
    first = sum(map(len, lines[:last]))
    splitter = RowSplitter(newline, best.delimiter, len(names), window)
    above, below = (
        [line.startswith("#") for line in part if line.strip()]
        for part in (decoded[:last], decoded[last:])
    )
    comments: Any = "announced" if any(above) else "unannounced"
    if names[0] in options.text or (not any(above) and 2 * sum(below) > len(below)):
        comments = None
    return Dialect(text, splitter, names, header.rstrip(b"\r\n"), first, stated, comments)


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
    next_row = next((row for row in rows if row.start > header.start), None)
    if next_row and next_row.fields[0].startswith("#"):
        next_row = _uncommented(next_row)
    return _Candidate(delimiter, header, next_row, body, width, score)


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
    # As numpy.savetxt writes it, or with units on the next line, as buoy files have it.
    commented = [_uncommented(row) for row in before if row.fields[0].startswith("#")]
    commented = [row for row in commented if not _is_data(row.fields, [data])]
    last = [row for row in commented[-2:] if len(row.fields) == width]
    if not last or last[-1] != commented[-1]:
        return data
    return last[0] if len(last) == 2 and _are_units(last[1].fields, [data]) else last[-1]


def _uncommented(row: _Row) -> _Row:
    first, *others = row.fields
    return row._replace(fields=[*filter(None, [first.lstrip("#").strip()]), *others])


def _units(candidate: _Candidate, names: list[str]) -> tuple[dict[str, str], int]:
    """The units under the header, if there are any, and the line on which the data start."""
    row = candidate.next_row
    data = [r for r in candidate.body if row and r.start > row.start]
    if row is None or len(row.fields) != len(names) or not _are_units(row.fields, data):
        return {}, candidate.header.stop
    # Loggers add a row that says how each column was sampled.
    has_third = (
        len(data) > 1
        and not any(map(_NUMBER.fullmatch, data[0].fields))
        and any(map(_NUMBER.fullmatch, data[1].fields))
    )
    stated = {
        name: field.strip("[]()").rstrip("-") for name, field in zip(names, row.fields, strict=True)
    }
    return stated, data[0].stop if has_third else row.stop


def _are_units(fields: list[str], data: list[_Row]) -> bool:
    """Whether the words above the columns of numbers are mostly units, and no code that recurs."""
    columns = itertools.zip_longest(*(row.fields for row in data), fillvalue="")
    words = []
    for field, below in zip(fields, columns, strict=False):
        if field not in ("", "1") and any(map(_NUMBER.fullmatch, below[:20])):
            if _NUMBER.fullmatch(field) or (field in below and field.strip("-")):
                return False
            words.append(field)
    if words and not "".join(fields).strip("-"):  # a rule, or no column has a unit
        return True
    words = [word for word in words if word.strip("-")]
    if len(set(words) - {*MISSING, "T", "M"}) == len(words) > 1:  # a word of its own for each
        return True
    # A lone capital is more often a code, such as T for a trace or M for missing.
    known = [
        w
        for w in words
        if w not in (*MISSING, "T", "M")
        and (re.fullmatch(r"[\[(].*[\])]|.*[°/].*|(?i:deg).*", w) or units.parse(w) is not None)
    ]
    return bool(words) and 2 * len(known) >= len(words)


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
    for number in (number for number, field in enumerate(fields) if not field):
        name = f"Unnamed: {number}"  # as pandas has it, so an earlier trip may have left one
        spare = itertools.chain([name], (f"{name}.{copy}" for copy in itertools.count(1)))
        fields[number] = next(candidate for candidate in spare if candidate not in fields)
    return fields
