"""`dask-evalue show`: print a saved result."""

from typing import Any

import click

import dask_evalue as de
from dask_evalue.cli import data_flags, output_flags
from dask_evalue.cli.flags import Command


@click.command("show", cls=Command, sections=[output_flags.FORMAT, data_flags.STORAGE])
@click.argument("result")
def command(**flags: Any) -> None:
    """Print a RESULT that select or each saved with --out."""
    output = output_flags.Output.from_flags(flags)

    from dask_evalue.cli.maps import Maps

    with data_flags.storage(flags):
        output.print(Maps.load(flags["result"]) or de.load(flags["result"]))
