"""A scheduler in this process, with workers in the jobs of a batch system."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from distributed import Client, Scheduler, Security, SpecCluster

from dask_evalue.cli import signals
from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.cli.clusters import network, units
from dask_evalue.cli.clusters.fleet import Fleet
from dask_evalue.cli.clusters.jobs import JobTemplate
from dask_evalue.cli.clusters.lifecycle import Watch, cleanup_stack


def dry_run(placement: Placement) -> str:
    """The script of a worker job, with stand-ins for what only a real run knows."""
    template = JobTemplate(placement)
    security = None
    if placement.tls:
        key = network.key_folder(placement, template.system) / ".dask-evalue-XXXXXXXX" / "key.pem"
        security = network.site_security() or network.security_from(key)
    scheduler = f"{'tls' if security else 'tcp'}://SCHEDULER:PORT"
    return str(template.job(scheduler, "job0", security).job_script())


@contextmanager
def batch_client(placement: Placement) -> Iterator[Client]:
    timeout = units.seconds(placement.worker_timeout, "--worker-timeout")
    template = JobTemplate(placement)
    with cleanup_stack() as stack:
        with signals.deferred():  # a cluster that is half started cannot be closed
            security = _security(placement, stack)
            cluster = _start_scheduler(placement, template, security)
            stack.callback(cluster.close)
            address = cluster.scheduler.contact_address or cluster.scheduler_address

            async def worker_names() -> set[str]:
                return {str(name) for name in cluster.observed}

            fleet = Fleet(
                lambda name: template.job(address, name, security),
                lambda: cluster.sync(worker_names),
                size=placement.jobs,
                lifetime=template.lifetime,
                system=template.system,
            )
            stack.callback(fleet.close)
            client = stack.enter_context(Client(cluster))
        advice = f"Check the queue, and that the nodes can reach {address} (see --interface)"
        with Watch(client, timeout, advice, fleet.tend).running():
            yield client


def _security(placement: Placement, stack: ExitStack) -> Security | None:
    if not placement.tls:
        return None
    if site := network.site_security():
        return site
    shared = network.key_folder(placement, str(placement.cluster))
    private = stack.enter_context(tempfile.TemporaryDirectory(prefix=".dask-evalue-", dir=shared))
    key = Path(private, "key.pem")
    network.write_key(key)
    return network.security_from(key)


def _start_scheduler(
    placement: Placement, template: JobTemplate, security: Security | None
) -> SpecCluster:
    site = template.configured("scheduler-options") or {}
    options: dict[str, Any] = {key.replace("-", "_"): value for key, value in site.items()}
    if placement.interface or not options.keys() & {"host", "interface"}:
        options.pop("host", None)
        options |= network.listen_on(template.interface)
    if "dashboard_address" not in options:
        options |= {"dashboard_address": network.PRIVATE_DASHBOARD, "dashboard": False}
    options |= {"protocol": "tls" if security else "tcp", "security": security}
    options.setdefault("port", 0)
    try:
        return SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
    except RuntimeError as error:
        raise ConnectionError(
            f"{str(error).rstrip('.')}. Check --interface and jobqueue.{template.system}."
            "scheduler-options."
        ) from error
