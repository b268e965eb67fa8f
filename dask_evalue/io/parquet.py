"""Parquet files as one table, in partitions of whole row groups."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from dask.task_spec import DataNode, Task

from dask_evalue.io.files import File, for_each, warn_of_absence
from dask_evalue.io.frames import refuse_duplicates
from dask_evalue.io.table import Column, Partitions
from dask_evalue.settings import rows_per_block

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_KEY_TYPES = {
    r"-?(0|[1-9]\d{0,14})": pa.int64(),
    r"-?(0|[1-9]\d{0,14})(\.\d+)?": pa.float64(),
    r"(?i:true|false)": pa.bool_(),
    r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.0+)?)?": pa.timestamp("ns"),
}


@dataclass(frozen=True)
class _Footer:
    file: File
    types: dict[str, pa.DataType]
    row_groups: list[int]  # their lengths
    index: list[str]  # columns that hold a pandas index


class ParquetTable:
    """Files are matched by column name. Folders named key=value add a column."""

    def __init__(self, files: Sequence[File], stamp: str | None = None) -> None:
        self.stamp = stamp
        key_types = _key_types(files)
        self._footers = for_each(lambda file: _read_footer(file, key_types), files)
        names = dict.fromkeys(name for footer in self._footers for name in footer.types)
        index = {name for footer in self._footers for name in footer.index}
        self.columns = {name: self._describe(name, name not in index) for name in names}

    def partitions(self, names: Sequence[str], labels: Collection[str] = ()) -> Partitions:
        types = {name: self._common_type(name, name in labels) for name in names}
        limit = rows_per_block(len(names))
        runs: list[list[tuple[File, list[int]]]] = [[]]
        lengths = [0]
        for footer in self._footers:
            for group, length in enumerate(footer.row_groups):
                if lengths[-1] and lengths[-1] + length > limit:
                    runs.append([])
                    lengths.append(0)
                if not runs[-1] or runs[-1][-1][0] is not footer.file:
                    runs[-1].append((footer.file, []))
                runs[-1][-1][1].append(group)
                lengths[-1] += length
        nodes = [Task(None, _read, DataNode(None, run), DataNode(None, types)) for run in runs]
        return Partitions(nodes, {}, lengths)

    def _stored_types(self, name: str) -> dict[pa.DataType, File]:
        """The types that a column has, each with a file. A column of nulls has none."""
        found = {footer.types.get(name, pa.null()): footer.file for footer in self._footers}
        found.pop(pa.null(), None)
        return found

    def _describe(self, name: str, in_dot: bool) -> Column:
        stored = list(self._stored_types(name))
        first = stored[0] if stored else pa.float64()
        if pa.types.is_timestamp(_plain(first)):
            return Column("date", in_dot=in_dot)
        if _is_number(first):
            single = pa.float32() in stored or pa.float16() in stored
            return Column("number", single=single, in_dot=in_dot)
        # Several files need not share their categories, so only one file's order is a promise.
        declared = pa.types.is_dictionary(first) and len(self._footers) == 1
        levels = _levels(self._footers[0], name) if declared else None
        return Column("text", levels=levels, in_dot=in_dot and not pa.types.is_nested(first))

    def _common_type(self, name: str, is_label: bool) -> pa.DataType:
        warn_of_absence(name, [f.file.url for f in self._footers if name not in f.types])
        found = {_plain(stored): file for stored, file in self._stored_types(name).items()}
        places = " and ".join(f"{stored} in {file.url}" for stored, file in found.items())
        if any(map(pa.types.is_nested, found)):
            raise ValueError(
                f"A column must hold one value a row, but {name!r} is {places}. "
                "Spread it over several columns, or leave it out of the formula."
            )
        if len(found) == 1:
            return next(iter(found))
        if all(map(_is_number, found)):
            return pa.int64() if found and all(map(pa.types.is_integer, found)) else pa.float64()
        if all(map(pa.types.is_timestamp, found)):
            return pa.timestamp("us")
        if is_label:
            return pa.string()
        raise ValueError(
            f"A column must have one type, but {name!r} is {places}. "
            f"Write the files with one type, or use it as a factor with C({name})."
        )


def _is_number(stored: pa.DataType) -> bool:
    tests = ("integer", "floating", "decimal", "boolean", "duration")
    return any(getattr(pa.types, f"is_{test}")(stored) for test in tests)


def _plain(stored: pa.DataType) -> pa.DataType:
    """The type to read as, so that pandas makes no Python object for each row."""
    if pa.types.is_dictionary(stored):
        return _plain(stored.value_type)
    if pa.types.is_decimal(stored):
        return pa.float64()
    if pa.types.is_date(stored):
        return pa.timestamp("us")
    if _is_number(stored) or pa.types.is_timestamp(stored) or pa.types.is_nested(stored):
        return stored
    return pa.string()


def _key_types(files: Sequence[File]) -> dict[str, pa.DataType]:
    types = {}
    for key in dict.fromkeys(key for file in files for key in file.keys):
        values = {unquote(file.keys.get(key, _HIVE_NULL)) for file in files} - {_HIVE_NULL}
        fitting = (
            candidate
            for pattern, candidate in _KEY_TYPES.items()
            if all(re.fullmatch(pattern, value) for value in values)
        )
        types[key] = next(fitting, pa.string())
    return types


def _read_footer(file: File, key_types: Mapping[str, pa.DataType]) -> _Footer:
    try:
        with file.open() as stream:
            reader = pq.ParquetFile(stream)
            schema, metadata = reader.schema_arrow, reader.metadata
    except pa.ArrowInvalid as error:
        raise ValueError(
            f"{file.url} is a damaged or unfinished Parquet file. Copy or write it again. {error}"
        ) from error
    refuse_duplicates(schema.names, file.url)
    types = dict(zip(schema.names, schema.types, strict=True))
    types |= {key: key_types[key] for key in file.keys if key not in types}
    lengths = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return _Footer(file, types, lengths, [name for name in index if isinstance(name, str)])


def _levels(footer: _Footer, name: str) -> tuple[Any, ...] | None:
    """The categories in the order that pandas stored, if the first row group has them all."""
    with footer.file.open() as stream:
        reader = pq.ParquetFile(stream)
        described = (reader.schema_arrow.pandas_metadata or {}).get("columns", [])
        stored = next((entry["metadata"] for entry in described if entry["name"] == name), None)
        batch = next(reader.iter_batches(1, columns=[name]), None)
    if batch is None or len(batch[name].dictionary) != (stored or {}).get("num_categories"):
        return None
    return tuple(batch[name].dictionary.to_pylist())


def _read(run: list[tuple[File, list[int]]], types: dict[str, pa.DataType]) -> pd.DataFrame:
    tables = [_read_groups(file, groups, types) for file, groups in run]
    table = pa.concat_tables(tables) if tables else pa.schema(types).empty_table()
    return table.to_pandas(
        strings_to_categorical=True,
        types_mapper={pa.bool_(): pd.BooleanDtype()}.get,
        split_blocks=True,
        use_threads=False,
    )


def _read_groups(file: File, groups: list[int], types: dict[str, pa.DataType]) -> pa.Table:
    with file.open() as stream:
        reader = pq.ParquetFile(stream)
        stored = set(reader.schema_arrow.names)
        present = [name for name in types if name in stored]
        table = reader.read_row_groups(groups, present, use_threads=False)
        length = sum(reader.metadata.row_group(group).num_rows for group in groups)
    columns = {}
    for name, target in types.items():
        if name in stored:
            # Unsafe casts may round a number, but bytes that are not UTF-8 must not pass as text.
            columns[name] = table[name].cast(target, safe=target == pa.string())
        elif file.keys.get(name, _HIVE_NULL) == _HIVE_NULL:
            columns[name] = pa.nulls(length, target)
        else:
            columns[name] = pa.repeat(pa.scalar(unquote(file.keys[name])).cast(target), length)
    return pa.table(columns)
