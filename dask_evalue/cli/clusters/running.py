"""A scheduler that somebody else started, and that stays up afterwards."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.config
from distributed import Client

from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.cli.clusters import units
from dask_evalue.cli.clusters.lifecycle import Watch, cleanup_stack, wait_until
from dask_evalue.cli.clusters.network import site_security


@contextmanager
def running_client(placement: Placement) -> Iterator[Client]:
    timeout = units.seconds(placement.worker_timeout, "--worker-timeout")
    setting = "distributed.comm.timeouts.connect"
    connect_timeout = min(timeout, units.seconds(dask.config.get(setting), setting))
    address = _address(str(placement.scheduler), connect_timeout)
    if address.startswith("tls://") and not site_security():
        raise ValueError(
            f"The scheduler at {address} uses TLS. Set ca-file, client.cert and client.key "
            "under distributed.comm.tls in Dask's configuration."
        )
    with cleanup_stack() as stack:
        try:
            client = stack.enter_context(Client(address, timeout=connect_timeout))
        except OSError as error:
            raise ConnectionError(
                f"No scheduler answered at {address} in {connect_timeout:g} s. "
                "Check the address, and that the scheduler is running."
            ) from error
        with Watch(client, timeout, f"Connect workers to {address}").running():
            yield client


def _address(scheduler: str, timeout: float) -> str:
    file = Path(scheduler)
    if not file.is_file() and re.fullmatch(r"\w+://.+|[^/]+:\d+", scheduler):
        return scheduler
    # In a batch script the scheduler is often still starting.
    if not wait_until(lambda: file.is_file() and file.stat().st_size > 0, timeout):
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
