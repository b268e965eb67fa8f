"""The flags that say how a result is printed, and where it is saved."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import click

from dask_evalue.cli.flags import Section, flag

FORMAT = Section(
    "Output",
    flag("--json", "Print JSON instead of the summary.", is_flag=True),
    flag("--csv", "Print the table as CSV instead of the summary.", is_flag=True),
)
SAVING = Section(
    "Output",
    flag("--out", "Also save the result, as zarr.", metavar="PATH"),
    flag("--overwrite", "Replace an earlier result at --out.", is_flag=True),
)


class Printable(Protocol):
    def summary(self) -> str: ...
    def to_json(self) -> str: ...
    def to_csv(self) -> str: ...


@dataclass(frozen=True)
class Output:
    json: bool = False
    csv: bool = False
    out: Path | str | None = None
    overwrite: bool = False

    @classmethod
    def from_flags(cls, flags: Mapping[str, Any]) -> "Output":
        """Refuse now what would otherwise fail only after the work is done."""
        given = FORMAT.given(flags) | SAVING.given(flags)
        if "json" in given and "csv" in given:
            raise click.UsageError("--json and --csv both go to standard output. Give one.")
        if "overwrite" in given and "out" not in given:
            raise click.UsageError("--overwrite applies to --out. Drop it, or give --out PATH.")
        if "out" in given:
            given["out"] = _destination(given["out"], "overwrite" in given, flags)
        return cls(**given)

    def print(self, result: Printable) -> None:
        text = result.to_json() if self.json else result.to_csv() if self.csv else result.summary()
        click.echo(text.rstrip("\n"))


def _destination(text: str, overwrite: bool, flags: Mapping[str, Any]) -> Path | str:
    if not text:
        raise ValueError("--out takes a path or URL such as result.zarr, but it is empty.")
    if "://" in text:
        return _remote_destination(text, overwrite, flags)
    out = Path(text).expanduser()
    for path in filter(None, [*flags["data"], *flags["validation"], flags["checkpoint"]]):
        if Path(path).expanduser().resolve().is_relative_to(out.resolve()):
            raise ValueError(f"--out {text!r} would replace {path!r}, which the run reads.")
    if os.path.lexists(out) and not overwrite:
        raise FileExistsError(f"{text!r} exists. Choose another --out, or give --overwrite.")
    if out.is_file() or (out.is_dir() and any(out.iterdir()) and not (out / "zarr.json").exists()):
        raise FileExistsError(
            f"--overwrite replaces an earlier result, and {text!r} is something else. "
            "Choose another --out."
        )
    nearest = next(folder for folder in out.absolute().parents if folder.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise PermissionError(
            f"--out needs a folder that can be written to, and {str(nearest)!r} is not one."
        )
    return out


def _remote_destination(url: str, overwrite: bool, flags: Mapping[str, Any]) -> str:
    from dask_evalue.storage.objects import check_free

    for path in filter(None, [*flags["data"], *flags["validation"], flags["checkpoint"]]):
        if f"{path}/".startswith(f"{url.rstrip('/')}/"):
            raise ValueError(f"--out {url!r} would replace {path!r}, which the run reads.")
    try:
        check_free(url, overwrite)
    except FileExistsError as error:
        raise FileExistsError(
            str(error).replace("Pass overwrite=True", "Give --overwrite")
        ) from None
    return url
