"""The clusters that need no batch system: one on this machine, or one that is running already."""

import json
import logging
import re
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path

import dask.config
from distributed import Client, LocalCluster

from dask_evalue.cli import signals
from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.cli.clusters import network, units
from dask_evalue.cli.clusters.waiting import wait_for_file, with_workers


def local_client(placement: Placement, cleanup: ExitStack) -> AbstractContextManager[Client]:
    memory = "auto" if placement.memory is None else units.n_bytes(placement.memory, "--memory")
    # Dask would close the nanny of a worker that dies twice within this time, and not replace it.
    cleanup.enter_context(dask.config.set({"distributed.deploy.lost-worker-timeout": "1000h"}))
    with signals.deferred(), signals.children_deaf_to_ctrl_c():  # half started, it cannot close
        cluster = LocalCluster(
            n_workers=placement.workers,
            threads_per_worker=placement.threads,
            memory_limit=memory,
            host=network.LOOPBACK,
            dashboard_address=network.PRIVATE_DASHBOARD,
            worker_dashboard_address=network.PRIVATE_DASHBOARD,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.INFO if placement.verbose else logging.CRITICAL,
        )
        cleanup.callback(cluster.close)
        return nullcontext(cleanup.enter_context(Client(cluster)))


def running_client(placement: Placement, cleanup: ExitStack) -> AbstractContextManager[Client]:
    timeout = units.seconds(placement.worker_timeout, "--worker-timeout")
    connect_timeout = min(timeout, units.configured_seconds("distributed.comm.timeouts.connect"))
    address = _address(str(placement.scheduler), connect_timeout)
    if address.startswith("tls://") and not network.site_security():
        raise ValueError(
            f"The scheduler at {address} uses TLS. Set ca-file, client.cert and client.key "
            "under distributed.comm.tls in Dask's configuration."
        )
    try:
        client = cleanup.enter_context(Client(address, timeout=connect_timeout))
    except OSError as error:
        raise ConnectionError(
            f"No scheduler answered at {address} in {connect_timeout:g} s. "
            "Check the address, and that the scheduler is running."
        ) from error
    return with_workers(client, timeout, f"Connect workers to {address}")


def _address(scheduler: str, timeout: float) -> str:
    file = Path(scheduler)
    if not file.is_file() and re.fullmatch(r"\w+://.+|[^/]+:\d+", scheduler):
        return scheduler
    if not wait_for_file(file, timeout):  # in a batch script the scheduler is often still starting
        raise FileNotFoundError(
            f"--scheduler takes an address such as tcp://host:8786, or a scheduler file. "
            f"No file {scheduler!r} appeared in {timeout:g} s."
        )
    try:
        return str(json.loads(file.read_text())["address"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{scheduler!r} holds no scheduler address. "
            "Give the file that `dask scheduler --scheduler-file` writes."
        ) from error
