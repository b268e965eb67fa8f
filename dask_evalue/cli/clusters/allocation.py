"""A whole cluster inside one Slurm job step.

`srun` starts the command in every task. Task 0 becomes the scheduler, task 1 goes on with the
command, and the others become workers.
"""

import os
import shutil
import signal
import sys
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

from distributed import Client, Status

from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.cli.clusters import network, units
from dask_evalue.cli.clusters.jobs import import_jobqueue
from dask_evalue.cli.clusters.waiting import wait_for_file, with_workers

SCHEDULER_TASK, CLIENT_TASK = 0, 1


def allocation_client(placement: Placement, cleanup: ExitStack) -> AbstractContextManager[Client]:
    timeout = units.seconds(placement.worker_timeout, "--worker-timeout")
    runner_class = import_jobqueue("slurm").SLURMRunner
    task = _task_number()
    step = f"{os.environ['SLURM_JOB_ID']}.{os.environ['SLURM_STEP_ID']}"
    folder = network.key_folder(placement) / f".dask-evalue-{step}"
    scheduler_file = folder / "scheduler.json"
    key = folder / "key.pem" if network.needs_key(placement) else None
    if task == SCHEDULER_TASK:
        folder.mkdir(mode=0o700)
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        if key:
            network.write_key(key)
    else:
        _wait_for_scheduler(scheduler_file, timeout)
    security = network.security_for(placement, key.read_text() if key else None)

    if task != CLIENT_TASK:
        # A runner that has served its time interrupts itself, which is no failure.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    server = network.server_options(placement.setting("interface"), security)
    runner = runner_class(
        scheduler_file=str(scheduler_file).replace("{", "{{").replace("}", "}}"),
        scheduler_options=server | {"port": 0},
        worker_options=server | _worker_options(placement) | {"death_timeout": timeout},
    )
    runner.status = Status.closed  # its own close speaks no TLS; the client's does
    if task != CLIENT_TASK:
        sys.exit(0)

    client = Client(runner.scheduler_address, security=security)
    cleanup.callback(client.shutdown)
    try:  # a worker that came after the end would wait for a scheduler that has gone
        client.wait_for_workers(int(os.environ["SLURM_STEP_NUM_TASKS"]) - 2, timeout)
    except TimeoutError as error:
        advice = "Check --interface, or wait longer with --worker-timeout."
        raise TimeoutError(f"{str(error).rstrip('.')}. {advice}") from error
    # Every task has the key now, and Slurm may end a step with no time to tidy up.
    shutil.rmtree(folder, ignore_errors=True)
    return with_workers(client, timeout, "Read the job's log for why they left")


def _task_number() -> int:
    n_tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", 0))
    if n_tasks < 3:
        found = f"This step has {n_tasks}" if n_tasks else "This is not a job step"
        raise ValueError(
            "--cluster srun needs three tasks or more: a scheduler, a client and workers. "
            f"{found}. Start the command with srun --ntasks=4, or use --cluster slurm."
        )
    return int(os.environ["SLURM_PROCID"])


def _wait_for_scheduler(file: Path, timeout: float) -> None:
    if not wait_for_file(file, timeout):
        raise TimeoutError(
            f"The scheduler did not write {str(file)!r} in {timeout:g} s. "
            "Name a folder that every node sees with --shared-temp-directory."
        )
    if file.parent.stat().st_uid != os.getuid():
        raise PermissionError(
            f"{str(file.parent)!r} belongs to another user. "
            "Name a folder of your own with --shared-temp-directory."
        )


def _worker_options(placement: Placement) -> dict[str, Any]:
    """One task's share. Left alone, each worker takes every core and all of the job's memory."""
    cores = int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
    mebibytes = cores * int(os.environ.get("SLURM_MEM_PER_CPU", 0))
    if not mebibytes:
        # The tasks on each node are written as in "4(x2),3".
        layout = os.environ["SLURM_STEP_TASKS_PER_NODE"].split(",")
        most_tasks = max(int(nodes.partition("(")[0]) for nodes in layout)
        mebibytes = int(os.environ.get("SLURM_MEM_PER_NODE", 0)) // most_tasks
    scratch = os.path.expandvars(placement.configured("local-directory") or "")
    return {
        "nthreads": cores,
        "memory_limit": mebibytes * 2**20 or "auto",
        "local_directory": placement.local_directory or scratch or None,
    }
