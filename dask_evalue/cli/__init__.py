"""The `dask-evalue` command, also installed as `dask evalue`.

The scientific stack is imported inside the functions that use it, so that `--help` is instant.
"""

import click

from dask_evalue._version import __version__
from dask_evalue.cli import demo, each, select, show


@click.group(
    "evalue",
    commands=[select.command, each.command, show.command, demo.command],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="dask-evalue")
def command() -> None:
    """Find which predictors matter, by bootstrap and data depth, on Dask."""


def main() -> None:
    command(prog_name="dask-evalue")
