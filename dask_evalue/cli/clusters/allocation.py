"""A whole cluster inside one Slurm job step.

`srun` starts the command in every task. Task 0 becomes the scheduler, task 1 goes on with the
command, and the others become workers.
"""

import os
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, Security, Status

from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.cli.clusters import network, units
from dask_evalue.cli.clusters.jobs import import_jobqueue
from dask_evalue.cli.clusters.lifecycle import Watch, cleanup_stack, wait_until

SCHEDULER_TASK, CLIENT_TASK = 0, 1


@contextmanager
def allocation_client(placement: Placement) -> Iterator[Client]:
    timeout = units.seconds(placement.worker_timeout, "--worker-timeout")
    runner_class = import_jobqueue("slurm").SLURMRunner
    task, n_workers = _position()
    step = f"{os.environ['SLURM_JOB_ID']}.{os.environ['SLURM_STEP_ID']}"
    folder = network.key_folder(placement, "slurm") / f".dask-evalue-{step}"
    scheduler_file, key = folder / "scheduler.json", folder / "key.pem"

    with cleanup_stack() as stack:
        if task == SCHEDULER_TASK:
            folder.mkdir(mode=0o700)
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            if placement.tls and not network.site_security():
                network.write_key(key)
        else:
            _wait_for_scheduler(scheduler_file, timeout)
        security = None
        if placement.tls:
            security = network.site_security() or network.security_from(key.read_text())

        if task != CLIENT_TASK:
            # A runner that has served its time interrupts itself, which is no failure.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        server = _server_options(placement, security)
        runner = runner_class(
            scheduler_file=str(scheduler_file).replace("{", "{{").replace("}", "}}"),
            scheduler_options=server | {"port": 0},
            worker_options=server | _worker_options(placement, timeout),
        )
        runner.status = Status.closed  # its own close speaks no TLS; the client's does
        if task != CLIENT_TASK:
            sys.exit(0)

        client = Client(runner.scheduler_address, security=security)
        stack.callback(client.shutdown)
        # A worker that came after the end would wait for a scheduler that has gone.
        if not wait_until(lambda: len(client.nthreads()) >= n_workers, timeout):
            raise TimeoutError(
                f"{len(client.nthreads())} of {n_workers} workers connected in {timeout:g} s. "
                "Check --interface, or wait longer with --worker-timeout."
            )
        # Every task has the key now, and Slurm may end a step with no time to tidy up.
        shutil.rmtree(folder, ignore_errors=True)
        with Watch(client, timeout, "Read the job's log for why they left").running():
            yield client


def _position() -> tuple[int, int]:
    """This task's number, and how many tasks are workers."""
    n_tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", 0))
    if n_tasks < 3:
        found = f"This step has {n_tasks}" if n_tasks else "This is not a job step"
        raise ValueError(
            "--cluster srun needs three tasks or more: a scheduler, a client and workers. "
            f"{found}. Start the command with srun --ntasks=4, or use --cluster slurm."
        )
    return int(os.environ["SLURM_PROCID"]), n_tasks - 2


def _wait_for_scheduler(file: Path, timeout: float) -> None:
    if not wait_until(lambda: file.is_file() and file.stat().st_size > 0, timeout):
        raise TimeoutError(
            f"The scheduler did not write {str(file)!r} in {timeout:g} s. "
            "Name a folder that every node sees with --shared-temp-directory."
        )
    if file.parent.stat().st_uid != os.getuid():
        raise PermissionError(
            f"{str(file.parent)!r} belongs to another user. "
            "Name a folder of your own with --shared-temp-directory."
        )


def _server_options(placement: Placement, security: Security | None) -> dict[str, Any]:
    return {
        **network.listen_on(placement.interface or dask.config.get("jobqueue.slurm.interface")),
        "protocol": "tls" if security else "tcp",
        "security": security,
        "dashboard": False,
        "dashboard_address": network.PRIVATE_DASHBOARD,
    }


def _worker_options(placement: Placement, timeout: float) -> dict[str, Any]:
    """One task's share. Left alone, each worker takes every core and all of the job's memory."""
    cores = int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
    mebibytes = cores * int(os.environ.get("SLURM_MEM_PER_CPU", 0))
    if not mebibytes:
        # The tasks on each node are written as in "4(x2),3".
        layout = os.environ["SLURM_STEP_TASKS_PER_NODE"].split(",")
        most_tasks = max(int(nodes.partition("(")[0]) for nodes in layout)
        mebibytes = int(os.environ.get("SLURM_MEM_PER_NODE", 0)) // most_tasks
    scratch = os.path.expandvars(dask.config.get("jobqueue.slurm.local-directory") or "")
    return {
        "nthreads": cores,
        "memory_limit": mebibytes * 2**20 or "auto",
        "local_directory": placement.local_directory or scratch or None,
        "death_timeout": timeout,
    }
