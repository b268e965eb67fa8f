"""A scheduler in this process, with workers in the jobs of a batch system."""

from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from distributed import Client, Scheduler, Security, SpecCluster

from dask_evalue.cli import signals
from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.cli.clusters import jobs, network, units
from dask_evalue.cli.clusters.supervisor import Supervisor
from dask_evalue.cli.clusters.waiting import with_workers


def dry_run(placement: Placement) -> str:
    """The script of a worker job, with stand-ins for what only a real run knows."""
    make_job, key = jobs.template(placement), None
    if network.needs_key(placement):
        key = network.key_folder(placement) / ".dask-evalue-XXXXXXXX" / "key.pem"
    address = f"{'tls' if placement.tls else 'tcp'}://SCHEDULER:PORT"
    return str(make_job(address, network.security_for(placement, key), "job0").job_script())


def batch_client(placement: Placement, cleanup: ExitStack) -> AbstractContextManager[Client]:
    timeout = units.seconds(placement.worker_timeout, "--worker-timeout")
    make_job, key = jobs.template(placement), None
    with signals.deferred():  # a cluster that is half started cannot be closed
        if network.needs_key(placement):
            private = TemporaryDirectory(prefix=".dask-evalue-", dir=network.key_folder(placement))
            network.write_key(key := Path(cleanup.enter_context(private), "key.pem"))
        security = network.security_for(placement, key)
        cluster = _start_scheduler(placement, security)
        cleanup.callback(cluster.close)
        address = cluster.scheduler.contact_address or cluster.scheduler_address
        supervisor = Supervisor(placement, cluster, partial(make_job, address, security))
        cleanup.callback(supervisor.cancel_all)
        client = cleanup.enter_context(Client(cluster))
    advice = f"Check the queue, and that the nodes can reach {address} (see --interface)"
    return with_workers(client, timeout, advice, supervisor.poll)


def _start_scheduler(placement: Placement, security: Security | None) -> SpecCluster:
    configured = placement.configured("scheduler-options") or {}
    site = {key.replace("-", "_"): value for key, value in configured.items()}
    ours = network.server_options(placement.setting("interface"), security)
    if site.keys() & {"host", "interface"}:  # the flag overrides the site, which overrides us
        for name in ("host", "interface"):
            (site if placement.interface else ours).pop(name, None)
    if "dashboard_address" in site:
        del ours["dashboard"], ours["dashboard_address"]
    scheduler = {"cls": Scheduler, "options": {"port": 0} | site | ours}
    try:
        return SpecCluster(scheduler=scheduler, security=security)
    except RuntimeError as error:
        raise ConnectionError(
            f"{str(error).rstrip('.')}. Check --interface and jobqueue.{placement.cluster}."
            "scheduler-options."
        ) from error
