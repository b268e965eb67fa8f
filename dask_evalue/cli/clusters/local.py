"""Worker processes on this machine."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from distributed import Client, LocalCluster

from dask_evalue.cli import signals
from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.cli.clusters import units
from dask_evalue.cli.clusters.lifecycle import cleanup_stack
from dask_evalue.cli.clusters.network import LOOPBACK, PRIVATE_DASHBOARD


@contextmanager
def local_client(placement: Placement) -> Iterator[Client]:
    memory = "auto" if placement.memory is None else units.n_bytes(placement.memory, "--memory")
    # Dask would close the nanny of a worker that dies twice within this time, and not replace it.
    patient = {"distributed.deploy.lost-worker-timeout": "1000h"}
    with dask.config.set(patient), cleanup_stack() as stack:
        # A cluster that is half started cannot be closed.
        with signals.deferred(), signals.children_deaf_to_ctrl_c():
            cluster = LocalCluster(
                n_workers=placement.workers,
                threads_per_worker=placement.threads,
                memory_limit=memory,
                host=LOOPBACK,
                dashboard_address=PRIVATE_DASHBOARD,
                worker_dashboard_address=PRIVATE_DASHBOARD,
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.INFO if placement.verbose else logging.CRITICAL,
            )
            stack.callback(cluster.close)
            client = stack.enter_context(Client(cluster))
        yield client
