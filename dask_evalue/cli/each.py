"""`dask-evalue each`: a selection for every station, grid cell or group."""

import sys
from typing import Any

import click

import dask_evalue as de
from dask_evalue.cli import cluster_flags, data_flags, model_flags, output_flags, select
from dask_evalue.cli.flags import Command, Section, flag

SPLITTING = Section(
    "Splitting",
    click.Option(
        ["--by"],
        help="The dimension or column to split on. Repeatable, as for lat and lon.",
        multiple=True,
        required=True,
        metavar="NAME",
    ),
    flag("--time-block", "Time steps that are resampled together [auto].", metavar="auto|none|N"),
)


@click.command("each", cls=Command, sections=[SPLITTING, *select.SECTIONS])
@click.argument("data", nargs=-1, required=True)
@click.argument("formula")
def command(**flags: Any) -> None:
    """Select anew for each station, grid cell or group.

    The summary says how often each term is selected. --csv, --json and --out give every group.

    \b
      dask-evalue each archive.zarr "rain ~ ." --by station --out maps.zarr
    """
    with data_flags.storage(flags):
        _run(flags)


def _run(flags: dict[str, Any]) -> None:
    placement = cluster_flags.Placement.from_flags(flags)
    output = output_flags.Output.from_flags(flags)
    options = model_flags.options(flags)
    options["by"] = flags["by"][0] if len(flags["by"]) == 1 else list(flags["by"])
    if flags["time_block"] is not None:
        options["time_block"] = _time_block(flags["time_block"])
    if sys.stderr.isatty():
        options.setdefault("progress", True)  # unasked, the library shows no bar for lazy work
    data = data_flags.source(flags["data"], flags)

    from dask_evalue.cli import clusters
    from dask_evalue.cli.maps import Maps

    if placement.dry_run:
        click.echo(clusters.dry_run(placement), nl=False)
        return
    with clusters.connect(placement) as client:
        lazy = de.select_each(flags["formula"], data, client=client, **options)
        maps = Maps(lazy.compute(scheduler=client or "threads"))
    try:
        if output.out:
            maps.save(output.out, overwrite=output.overwrite)
    finally:
        output.print(maps)  # a full disk should not lose the answer too
    if not maps.fitted.any():
        raise click.ClickException("No group could be fitted. Each one's status says why.")


def _time_block(text: str) -> str | int | None:
    if text.isdecimal():
        return int(text)
    if text not in ("auto", "none"):
        raise click.UsageError(f"--time-block takes auto, none or a whole number, not {text!r}.")
    return None if text == "none" else text
