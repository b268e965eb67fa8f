"""CSV files as one table: columns judged from a sample, and rows read in ranges of bytes."""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.task_spec import DataNode, Task
from pandas.api.types import union_categoricals

from dask_evalue import settings
from dask_evalue.errors import listing, warn
from dask_evalue.io.csv import values as csv_values
from dask_evalue.io.csv.dialect import Dialect
from dask_evalue.io.csv.options import CSV, setting
from dask_evalue.io.csv.sniffing import sniff
from dask_evalue.io.csv.values import ColumnType, Converter
from dask_evalue.io.files import File, batches, for_each, warn_of_absence
from dask_evalue.io.frames import refuse_duplicates
from dask_evalue.io.table import Column, Partitions, clock_key
from dask_evalue.io.units import same_units

_SAMPLE_BYTES = 2**21  # over all files
_SAMPLE_RANGES = 8  # in each file, since sorted data look different further down
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


@dataclass(frozen=True)
class _ByteRange:
    """A range of one file's bytes; without a `stop`, all that follows, `step` bytes at a time."""

    dialect: Dialect
    converters: list[Converter]
    start: int
    stop: int | None
    step: int

    def pieces(self) -> Iterator[dict[str, Any]]:
        dialect, splitter = self.dialect, self.dialect.splitter
        if self.stop is None:
            runs = splitter.stream(dialect.text, self.start, self.step)
        else:
            runs = iter([splitter.between(dialect.file, self.start, self.stop, dialect.first)])
        stored = set(dialect.names)
        names = list(dict.fromkeys(c.name for c in self.converters if c.name in stored))
        for rows in runs:
            table = dialect.split(rows, names or dialect.names[:1])
            absent = pa.chunked_array([pa.nulls(len(table), pa.binary())])
            yield {
                clock_key(convert.name) if convert.local else convert.name: convert(
                    table[convert.name] if convert.name in stored else absent, dialect.text
                )
                for convert in self.converters
            }


class CSVTable:
    """Files are matched by column name, and each may have its own dialect."""

    def __init__(
        self,
        files: Sequence[File],
        options: CSV,
        na_values: Mapping[str | None, Sequence[Any]],
        stamp: str | None = None,
    ) -> None:
        self.stamp = stamp
        self._options = options
        self._na_values = na_values
        self._dialects = for_each(lambda file: sniff(file, options), files)
        names = dict.fromkeys(name for dialect in self._dialects for name in dialect.names)
        if unknown := [name for name in options.text if name not in names]:
            raise ValueError(
                f"text must name columns, but {files[0].url} has no {listing(unknown)}. "
                f"It has {listing(names)}."
            )
        size = _SAMPLE_BYTES // len(files)
        self._samples = for_each(lambda dialect: self._sample(dialect, size), self._dialects)
        for file, sample in zip(files, self._samples, strict=True):
            _warn_of_totals(file, next(iter(sample.values())))
        found = {name: csv_values.infer_type(self._pooled(name)) for name in names}
        self._types: dict[str, ColumnType] = {
            name: "text" if name in options.text else column_type or "number"
            for name, column_type in found.items()
        }
        indexes = {name for sample in self._samples for name in _saved_indexes(sample)}
        self.columns = {}
        for name, column_type in self._types.items():
            kind = "number" if column_type == "boolean" else column_type
            # Each line may end with a delimiter, and have nothing after it.
            is_filler = name in indexes or (name.startswith("Unnamed: ") and not found[name])
            self.columns[name] = Column(kind, in_dot=not is_filler, units=self._units(name))

    def _units(self, name: str) -> str | None:
        stated = (dialect.units.get(name) for dialect in self._dialects)
        return next(filter(None, stated), None) if self._types[name] == "number" else None

    def partitions(self, names: Sequence[str], labels: Collection[str] = ()) -> Partitions:
        used = set(names)
        for name in names:
            lacking = zip(self._dialects, self._samples, strict=True)
            warn_of_absence(name, [d.file.url for d, sample in lacking if name not in sample])
        for dialect in self._dialects:
            refuse_duplicates([name for name in dialect.names if name in used], dialect.file.url)
            for name in used & dialect.units.keys():
                if not same_units(self.columns[name].units, dialect.units[name]):
                    raise ValueError(
                        f"A column must have the same units in every file, but {name!r} is in "
                        f"{dialect.units[name]!r} in {dialect.file.url} and in "
                        f"{self.columns[name].units!r} before it. Convert one of them."
                    )
        size = settings.size("block-size")
        dated = [name for name in names if self._types[name] == "date"]
        formats = {name: csv_values.date_formats(self._pooled(name)) for name in dated}
        zoned = {name for name in dated if csv_values.share(self._pooled(name), csv_values.OFFSET)}
        ranges = []
        for dialect, sample in zip(self._dialects, self._samples, strict=True):
            converters = self._converters(dialect, sample, names, labels, formats)
            converters += [replace(c, local=True) for c in converters if c.name in zoned]
            ranges += [
                _ByteRange(dialect, converters, *ends, size) for ends in _ranges(dialect, size)
            ]
        sizes = [size if part.stop is None else part.stop - part.start for part in ranges]
        nodes = [Task(None, _read, DataNode(None, batch)) for batch in batches(ranges, sizes, size)]
        return Partitions(nodes)

    def _missing(self, name: str, numeric_codes: bool = False) -> frozenset[str]:
        """The fields that mean missing. In a column of numbers, numeric codes are left as such."""
        codes = [*self._na_values.get(None, ()), *self._na_values.get(name, ())]
        words = {code.strip() for code in codes if isinstance(code, str)}
        if numeric_codes:
            numbers = {str(code) for code in codes if not isinstance(code, str)}
            words |= {number.removesuffix(".0") + end for number in numbers for end in ("", ".0")}
        return csv_values.MISSING | words

    def _sample(self, dialect: Dialect, size: int) -> dict[str, pa.Array]:
        splitter, first = dialect.splitter, dialect.first
        size = max(size, splitter.window)
        if not dialect.text.seekable:
            runs = list(itertools.islice(splitter.stream(dialect.text, first, size), 1))
        else:
            count = min(_SAMPLE_RANGES, size // splitter.window)
            end, length = dialect.file.size or 0, size // count
            if end - first <= size:
                count, length = 1, size
            starts = np.linspace(first, max(first, end - length), count, dtype=int).tolist()
            runs = [splitter.between(dialect.file, at, at + length, first) for at in starts]
        _warn_of_comments(dialect, runs)
        names = list(dict.fromkeys(dialect.names))
        table = pa.concat_tables(dialect.split(rows, names, strict=False) for rows in runs)
        return {
            name: csv_values.trimmed(fields, self._missing(name))
            for name, fields in zip(names, table.columns, strict=True)
        }

    def _pooled(self, name: str) -> pa.Array:
        return pa.concat_arrays([sample[name] for sample in self._samples if name in sample])

    def _converters(
        self,
        dialect: Dialect,
        sample: Mapping[str, pa.Array],
        names: Sequence[str],
        labels: Collection[str],
        formats: Mapping[str, tuple[str, ...]],
    ) -> list[Converter]:
        options = self._options
        given = options.decimal or {".": ",", ",": "."}.get(options.thousands or "")
        numeric = [] if given else [name for name in sample if self._types[name] == "number"]
        marks = {name: csv_values.decimal_mark(sample[name]) for name in numeric}
        shown = set(filter(None, marks.values()))
        usual = shown.pop() if len(shown) == 1 else None
        # Where commas part the fields and none is inside a number, 1.234 is no thousand.
        has_commas = (csv_values.contains(sample[name], ",") for name in numeric)
        if not usual and dialect.splitter.delimiter == "," and not any(has_commas):
            usual = "."
        converters = []
        for name in names:
            column_type, is_label = self._types[name], name in labels
            declared = {*self._na_values.get(None, ()), *self._na_values.get(name, ())}
            converter = Converter(
                name,
                column_type,
                self._missing(name, numeric_codes=is_label or column_type != "number"),
                as_label=is_label,
                decimal=given or marks.get(name) or usual,
                thousands=options.thousands,
                formats=formats.get(name, ()),
                quotable=csv_values.QUOTABLE - declared if column_type == "text" else frozenset(),
            )
            converters.append(converter)
        return converters


def _saved_indexes(sample: Mapping[str, pa.Array]) -> Iterator[str]:
    """The row numbers that pandas and R write, and what they call them after another trip."""
    first = next(iter(sample))
    for name, values in sample.items():
        is_copy = first == "Unnamed: 0" and re.fullmatch(r"X(\.\d+)?|\.\.\.\d+", name)
        if re.fullmatch(r"Unnamed: 0(\.\d+)*", name) or (is_copy and values.equals(sample[first])):
            yield name


def _warn_of_comments(dialect: Dialect, runs: Sequence[bytes]) -> None:
    """A row that starts with # may have a label such as #7, unless the file has comments too."""
    mark = dialect.splitter.delimiter.encode()
    if dialect.comments != "unannounced" or mark == b" ":
        return
    for rows in runs:
        for line in dialect.comment_lines(rows):
            if line.count(mark) == len(dialect.names) - 1 and not line.startswith(b"# "):
                warn(
                    f"Rows of {dialect.file.url} that start with # are left out as comments, such "
                    f"as {line[:60].decode(errors='replace')!r}. If the # is part of a label, use "
                    f"{setting('text', dialect.names[:1])}."
                )
                return


def _warn_of_totals(file: File, first_column: pa.Array) -> None:
    last = first_column[-1].as_py() if len(first_column) else None
    if last and last.lower().rstrip(":") in _TOTALS and first_column.to_pylist().count(last) == 1:
        warn(
            f"The last row of {file.url} starts with {last!r}, and is read as data. "
            "If it sums up the other rows, remove it."
        )


def _ranges(dialect: Dialect, size: int) -> list[tuple[int, int | None]]:
    if not dialect.text.seekable:
        return [(dialect.first, None)]
    length = (dialect.file.size or 0) - dialect.first
    count = max(1, -(-length // size))
    edges = [dialect.first + length * number // count for number in range(count + 1)]
    return list(itertools.pairwise(edges))


def _read(ranges: Sequence[_ByteRange]) -> dict[str, Any]:
    first, *others = (piece for part in ranges for piece in part.pieces())
    if not others:
        return first
    return {name: _join([piece[name] for piece in (first, *others)]) for name in first}


def _join(columns: list[Any]) -> Any:
    is_text = isinstance(columns[0], pd.Categorical)
    return union_categoricals(columns) if is_text else np.concatenate(columns)
