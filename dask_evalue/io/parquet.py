"""Parquet files as one table, in partitions of whole row groups."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from dask.task_spec import DataNode, Task

from dask_evalue.io.files import File, batches, for_each, warn_of_absence
from dask_evalue.io.frames import refuse_duplicates
from dask_evalue.io.table import Column, Partitions
from dask_evalue.settings import rows_per_block

Keys = dict[str, pa.Scalar]

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_LONG_INTEGERS = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
# Arrow's own inference has no dates or floats, and takes the id 007 for 7.
_KEY_TYPES = {
    r"-?(0|[1-9]\d{0,14})": pa.int64(),
    r"-?(0|[1-9]\d{0,14})(\.\d+)?": pa.float64(),
    r"(?i:true|false)": pa.bool_(),
    r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.0+)?)?": pa.timestamp("ns"),
}


class ParquetTable:
    """Files are matched by column name. Hive partitions, folders named key=value, add columns."""

    def __init__(self, files: Sequence[File], stamp: str | None = None) -> None:
        self.stamp, self._files, self._keys = stamp, files, _partition_keys(files)
        schemas, self._row_groups = zip(*for_each(_read_footer, files), strict=True)
        self._types: dict[str, dict[int, pa.DataType]] = {}  # by column, then by file
        for number, (schema, keys) in enumerate(zip(schemas, self._keys, strict=True)):
            for name, typed in [*zip(schema.names, schema, strict=True), *keys.items()]:
                self._types.setdefault(name, {}).setdefault(number, typed.type)
        index = [n for s in schemas for n in (s.pandas_metadata or {}).get("index_columns", [])]
        self.columns = {name: self._describe(name, name not in index) for name in self._types}

    def partitions(self, names: Sequence[str], labels: Collection[str] = ()) -> Partitions:
        schema = pa.schema({name: self._common_type(name, name in labels) for name in names})
        groups = [(i, *pair) for i, own in enumerate(self._row_groups) for pair in enumerate(own)]
        nodes, lengths = [], []
        for batch in batches(groups, [rows for *_, rows in groups], rows_per_block(len(names))):
            parts = [
                (self._files[i], self._keys[i], [group for _, group, _ in own])
                for i, own in itertools.groupby(batch, lambda group: group[0])
            ]
            nodes.append(Task(None, _read, DataNode(None, parts), DataNode(None, schema)))
            lengths.append(sum(rows for *_, rows in batch))
        return Partitions(nodes, {}, lengths)

    def _describe(self, name: str, in_dot: bool) -> Column:
        stored = [kind for kind in self._types[name].values() if kind != pa.null()]
        first = stored[0] if stored else pa.float64()
        if pa.types.is_timestamp(_plain(first)):
            return Column("date", in_dot=in_dot)
        if _is_number(first):
            single = pa.float32() in stored or pa.float16() in stored
            return Column("number", single=single, in_dot=in_dot)
        # Several files need not share their categories, unless those are ordered.
        ordered = pa.types.is_dictionary(first) and first.ordered
        declared = ordered or (pa.types.is_dictionary(first) and len(self._files) == 1)
        files = [self._files[i] for i in self._types[name]] if declared else []
        orders = set(for_each(lambda file: _levels(file, name), files)) - {None}
        levels = next(iter(orders)) if len(orders) == 1 else None
        in_dot &= not pa.types.is_nested(first)
        return Column("text", levels=levels, in_dot=in_dot, ordered=ordered)

    def _common_type(self, name: str, is_label: bool) -> pa.DataType:
        types = self._types[name]
        warn_of_absence(name, [file.url for i, file in enumerate(self._files) if i not in types])
        found = {_plain(kind): self._files[i] for i, kind in types.items() if kind != pa.null()}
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
            zones = {kind.tz for kind in found}
            return pa.timestamp("us", zones.pop() if len(zones) == 1 else None)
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


def _partition_keys(files: Sequence[File]) -> list[Keys]:
    keys: list[Keys] = [{} for _ in files]
    for name in dict.fromkeys(name for file in files for name in file.keys):
        found = {i: unquote(file.keys[name]) for i, file in enumerate(files) if name in file.keys}
        words = set(found.values()) - {_HIVE_NULL}
        fitting = (t for form, t in _KEY_TYPES.items() if all(re.fullmatch(form, w) for w in words))
        kind = next(fitting, pa.string())
        for i, word in found.items():
            keys[i][name] = pa.scalar(word if word in words else None, pa.string()).cast(kind)
    return keys


def _read_footer(file: File) -> tuple[pa.Schema, list[int]]:
    """The schema, and the lengths of the row groups."""
    try:
        with file.open() as stream:
            reader = pq.ParquetFile(stream)
    except pa.ArrowInvalid as error:
        raise ValueError(
            f"{file.url} is a damaged or unfinished Parquet file. Copy or write it again. {error}"
        ) from error
    refuse_duplicates(reader.schema_arrow.names, file.url)
    groups = map(reader.metadata.row_group, range(reader.num_row_groups))
    return reader.schema_arrow, [group.num_rows for group in groups]


def _levels(file: File, name: str) -> tuple[Any, ...] | None:
    """The categories in the order that pandas stored, if the first row group has them all."""
    with file.open() as stream:
        reader = pq.ParquetFile(stream)
        described = (reader.schema_arrow.pandas_metadata or {}).get("columns", [])
        stored = next((entry["metadata"] for entry in described if entry["name"] == name), None)
        batch = next(reader.iter_batches(1, columns=[name]), None)
    if batch is None or len(getattr(batch[name], "dictionary", ())) != (stored or {}).get(
        "num_categories"
    ):
        return None
    return tuple(batch[name].dictionary.to_pylist())


def _read(parts: list[tuple[File, Keys, list[int]]], schema: pa.Schema) -> pd.DataFrame:
    tables = [schema.empty_table()] if not parts else []
    for file, keys, groups in parts:
        with file.open() as stream:
            table = pq.ParquetFile(stream).read_row_groups(groups, schema.names, use_threads=False)
        columns = [
            table[name] if name in table.schema.names else pa.repeat(keys.get(name), len(table))
            for name in schema.names
        ]
        # Unsafe casts may round a number, but bytes that are not UTF-8 must not pass as text.
        cast = [c.cast(t, t == pa.string()) for c, t in zip(columns, schema.types, strict=True)]
        tables.append(pa.table(cast, schema=schema))
    table = pa.concat_tables(tables)
    # A gap would turn integers into floats, which merge long ids.
    gappy = {column.type for column in table.columns if column.null_count}
    nullable = {kind: dtype for kind, dtype in _LONG_INTEGERS.items() if kind in gappy}
    return table.to_pandas(
        strings_to_categorical=True,
        types_mapper={pa.bool_(): pd.BooleanDtype(), **nullable}.get,
        split_blocks=True,
        use_threads=False,
    )
