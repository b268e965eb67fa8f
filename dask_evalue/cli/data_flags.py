"""The DATA arguments, and the flags that say how to read them."""

import glob
import json
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import click

import dask_evalue as de
from dask_evalue.cli.flags import Section, flag

CSV = Section(
    "Reading CSV (detected unless told)",
    flag("--encoding", "Such as utf-8 or cp1252.", metavar="NAME"),
    flag("--delimiter", r"Between columns; \t is a tab.", metavar="CHAR"),
    flag("--decimal", "The decimal mark.", metavar="CHAR"),
    flag("--thousands", "The mark between groups of digits.", metavar="CHAR"),
    flag("--skip-rows", "Lines above the header.", type=click.IntRange(min=0), metavar="N"),
    flag("--text", "Read a column as text. Repeatable.", multiple=True, metavar="COLUMN"),
)
STORAGE = Section(
    "Object stores",
    flag(
        "--storage-options",
        "For fsspec: KEY=VALUE, a JSON object, or @FILE that holds one. Repeatable. Other users "
        "can see a command line, so keep secrets in a file or the environment.",
        multiple=True,
        metavar="OPTION",
    ),
)


def storage(flags: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Within this, every URL of the command is opened with --storage-options."""
    from dask_evalue.storage.access import access

    options: dict[str, Any] = {}
    for text in flags["storage_options"]:
        text = Path(text[1:]).expanduser().read_text().strip() if text.startswith("@") else text
        key, equals, value = text.partition("=")
        try:
            if text.startswith("{") or not equals:
                options |= json.loads(text)
            else:
                options[key] = {"true": True, "false": False}.get(value.lower(), value)
        except (ValueError, TypeError):
            message = "--storage-options takes KEY=VALUE, a JSON object, or @FILE that holds one."
            raise click.UsageError(message) from None
    return access(options, *map(flags.get, ("data", "validation", "checkpoint", "out", "result")))


def source(paths: Sequence[str], flags: Mapping[str, Any]) -> Any:
    """What the library takes as `data`. A mistyped path is caught before any job is queued."""
    named = [path for path in paths if re.match(r"[^\W\d]\w*=", path) and not _exists(path)]
    indices = [de.read_index(*reversed(path.split("=", 1))) for path in named]
    paths = [path for path in paths if path not in named]
    for path in paths:
        if not _exists(path):
            hint = " If that is the formula, quote it and put it last." * ("~" in path[1:])
            raise FileNotFoundError(f"No file or folder matches {path!r}.{hint}")
    data = paths[0] if len(paths) == 1 else list(paths)
    dialect = CSV.given(flags)
    if not dialect:
        return [*paths, *indices] if indices else data
    if dialect.get("delimiter") == r"\t":
        dialect["delimiter"] = "\t"
    if "text" in dialect:
        dialect["text"] = list(dialect["text"])
    return [de.CSV(data, **dialect), *indices] if indices else de.CSV(data, **dialect)


def missing_codes(declared: Sequence[str]) -> list[float | str] | dict[str | None, list]:
    """`na_values` from flags such as -9999 and COLUMN=99.9."""
    codes: dict[str | None, list[float | str]] = {}
    for text in declared:
        column, _, code = text.rpartition("=")
        if re.search(r"\d,\s*-?\d", code):
            raise click.UsageError(
                f"--na-values takes one code, written with a decimal point, not {code!r}. "
                "Repeat the flag for each code."
            )
        codes.setdefault(column or None, []).append(_number_or_text(code))
    return codes[None] if list(codes) == [None] else codes


def _number_or_text(code: str) -> float | str:
    try:
        return float(code)
    except ValueError:
        return code


def _exists(path: str) -> bool:
    local = os.path.expanduser(path)
    is_url = "://" in path.partition("=")[0]
    return is_url or os.path.exists(local) or any(glob.iglob(local, recursive=True))
