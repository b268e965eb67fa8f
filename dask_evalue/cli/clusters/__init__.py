"""Start, reach and stop the place where a command's work runs."""

import logging
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager

import dask.config
from distributed import Client, KilledWorker

from dask_evalue.cli import signals
from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.cli.clusters.allocation import allocation_client
from dask_evalue.cli.clusters.batch import batch_client, dry_run
from dask_evalue.cli.clusters.direct import local_client, running_client
from dask_evalue.cli.clusters.waiting import SCHEDULER_LOST

__all__ = ["connect", "dry_run"]

LOGGERS = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")


@contextmanager
def connect(placement: Placement) -> Iterator[Client | None]:
    """Yield a client that has a worker, or None for threads, and leave nothing running after."""
    if placement.cluster:
        start = allocation_client if placement.cluster == "srun" else batch_client
    elif placement.scheduler is not None:
        start = running_client
    elif placement.workers:
        start = local_client
    else:
        with dask.config.set({"num_workers": placement.threads} if placement.threads else {}):
            yield None
        return

    # Dask logs a traceback for each failed task and closed socket, even in a healthy run.
    levels = {log: log.level for log in map(logging.getLogger, LOGGERS) if not placement.verbose}
    for log in levels:
        log.setLevel(logging.CRITICAL)
    cleanup = ExitStack()
    try:
        with start(placement, cleanup) as client:
            yield client
    except KilledWorker as error:
        raise ChildProcessError(
            f"Every worker that ran the task {error.task!r} died, most likely for lack of memory. "
            "Give the workers more memory, or store the data in smaller chunks."
        ) from error
    except CancelledError as error:
        raise ConnectionError(SCHEDULER_LOST) from error
    finally:
        with signals.deferred():
            cleanup.close()
    # Not after a failure: the tasks that it abandoned go on complaining until the process ends.
    for log, level in levels.items():
        log.setLevel(level)
