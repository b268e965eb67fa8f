"""The command's clusters, for a script or a notebook."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from numbers import Integral
from typing import Any

from dask_evalue.cli.cluster_flags import BATCH_SYSTEMS, Placement
from dask_evalue.errors import listing

_NAMES = "|".join(field.name.replace("_", "-") for field in fields(Placement))


@contextmanager
def batch_cluster(
    system: str,
    *,
    jobs: int = 1,
    cores: int | None = None,
    memory: str | None = None,
    processes: int | None = None,
    walltime: str | None = None,
    lifetime: str | None = None,
    queue: str | None = None,
    account: str | None = None,
    job_name: str | None = None,
    interface: str | None = None,
    log_directory: str | None = None,
    local_directory: str | None = None,
    shared_temp_directory: str | None = None,
    tls: bool = True,
    worker_timeout: str = "10m",
) -> Iterator[Any]:
    """Keep worker jobs running in a batch system, and yield their client once one has started.

    Traffic is encrypted, workers retire before their walltime, and a job that ends is replaced.
    However the block ends, every job is cancelled. What is None is left to Dask's configuration.

    Parameters
    ----------
    system : {"slurm", "sge", "pbs", "lsf"}
    jobs : int
        How many to keep running.
    cores, memory, processes
        Of each job, such as 8 and "32GB". The first two are required.
    walltime, lifetime
        A job's time limit, as the batch system writes it; and when its workers retire.
    queue, account, job_name, interface, log_directory, local_directory, shared_temp_directory
        As the command's flags of those names.
    tls : bool
        Whether to encrypt and authenticate between nodes.
    worker_timeout : str
        How long to go on with no worker.

    Examples
    --------
    >>> cluster = de.batch_cluster("slurm", jobs=8, cores=16, memory="60GB")
    >>> with cluster:  # doctest: +SKIP
    ...     result = de.select("rain ~ .", "rain.zarr")
    """
    given = {name: value for name, value in locals().items() if name != "system"}
    if system not in BATCH_SYSTEMS:
        raise ValueError(f"system must be one of {listing(BATCH_SYSTEMS)}, but it is {system!r}.")
    for name, value in given.items():
        if name in ("jobs", "cores", "processes"):
            if value is not None and (not isinstance(value, Integral) or int(value) < 1):
                raise ValueError(f"{name} must be a whole number from 1 up, but it is {value!r}.")
        elif name != "tls" and value is not None:
            given[name] = str(value)

    from dask_evalue.cli import clusters, signals

    levels = {log: log.level for log in map(logging.getLogger, clusters.LOGGERS)}
    try:
        with signals.raised(), clusters.connect(Placement(cluster=system, **given)) as client:
            yield client
    except (ValueError, OSError) as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (_as_keywords(error.args[0]),)
        raise
    finally:
        for log, level in levels.items():
            log.setLevel(level)


def _as_keywords(message: str) -> str:
    message = message.replace("--dry-run", "the command's dry run").replace("--cluster ", "")
    message = message.replace("--workers", "a LocalCluster")
    return re.sub(
        rf"--({_NAMES})\b(?: (?=\d))?", lambda flag: f"{flag[1].replace('-', '_')}=", message
    )
