"""`dask-evalue select`: one selection over all the rows."""

from typing import Any

import click

import dask_evalue as de
from dask_evalue.cli import cluster_flags, data_flags, model_flags, output_flags
from dask_evalue.cli.flags import Command

SECTIONS = [
    model_flags.MODEL,
    model_flags.SELECTION,
    data_flags.CSV,
    data_flags.STORAGE,
    output_flags.FORMAT,
    output_flags.SAVING,
    cluster_flags.WHERE,
    cluster_flags.JOBS,
]


@click.command("select", cls=Command, sections=SECTIONS)
@click.argument("data", nargs=-1, required=True)
@click.argument("formula")
def command(**flags: Any) -> None:
    """Select the terms of FORMULA that matter in DATA.

    DATA is a path, glob or URL of CSV, Parquet, zarr, netCDF or GHCN-Daily files, or NAME=PATH of
    a NOAA index. Several are joined on their dates and places.

    \b
      dask-evalue select rain.csv "np.log1p(rain) ~ . - name + (1 | year)"
    """
    with data_flags.storage(flags):
        _run(flags)


def _run(flags: dict[str, Any]) -> None:
    placement = cluster_flags.Placement.from_flags(flags)
    output = output_flags.Output.from_flags(flags)
    options = model_flags.options(flags)
    data = data_flags.source(flags["data"], flags)

    from dask_evalue.cli import clusters

    if placement.dry_run:
        click.echo(clusters.dry_run(placement), nl=False)
        return
    with clusters.connect(placement) as client:
        result = de.select(flags["formula"], data, client=client, **options)
    try:
        if output.out:
            result.save(output.out, overwrite=output.overwrite)
    finally:
        output.print(result)  # a full disk should not lose the answer too
