"""`dask-evalue show`: print a saved result."""

from pathlib import Path
from typing import Any

import click

import dask_evalue as de
from dask_evalue.cli import output_flags
from dask_evalue.cli.flags import Command


@click.command("show", cls=Command, sections=[output_flags.FORMAT])
@click.argument("result")
def command(result: str, **flags: Any) -> None:
    """Print a RESULT that select or each saved with --out."""
    output = output_flags.Output.from_flags(flags)

    from dask_evalue.cli.maps import Maps

    path = Path(result).expanduser()
    output.print(Maps.load(path) if Maps.is_stored_at(path) else de.load(result))
