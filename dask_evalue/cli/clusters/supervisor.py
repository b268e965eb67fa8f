"""Keep a number of worker jobs alive, and cancel them all at the end.

Dask's adaptive scaling does not replace a job of several processes, nor one that is cancelled
while it waits, and it replaces a retiring worker only after its results are gone.
"""

import asyncio
import itertools
import os
import shutil
import subprocess
import time
from collections.abc import Callable
from typing import Any

from distributed import SpecCluster

from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.cli.clusters import jobs, units
from dask_evalue.cli.clusters.waiting import wait_until
from dask_evalue.cli.messages import note

FAILED_STARTS_PER_JOB = 3
SECONDS_TO_LEAVE_QUEUE = 10
SUBMISSIONS_AT_ONCE = 10  # a stop waits for these


class Supervisor:
    def __init__(
        self, placement: Placement, cluster: SpecCluster, make_job: Callable[[str], Any]
    ) -> None:
        self._placement, self._cluster, self._make_job = placement, cluster, make_job
        # A successor is submitted ahead of time, so that there is someone to hand results to.
        lifetime = jobs.lifetime(placement)
        self._replace_after = lifetime - min(lifetime / 3, 10 * units.MINUTE)
        # A worker that its nanny restarts is away for a moment, and its job is still good.
        self._lost_after = units.configured_seconds("distributed.deploy.lost-worker-timeout")
        self._jobs: dict[str, Any] = {}
        self._first_seen: dict[str, float] = {}
        self._last_seen: dict[str, float] = {}
        self._numbers, self._failed_starts = itertools.count(), 0
        self._last_submitted = self._last_listed = time.monotonic()

    def poll(self) -> None:
        """Let go of the jobs that have ended, and submit those that are missing."""
        now, present = time.monotonic(), self._cluster.sync(self._connected)
        for name in present & self._jobs.keys():
            if name not in self._first_seen:
                self._first_seen[name], self._failed_starts = now, 0
            self._last_seen[name] = now

        absent = [name for name in self._jobs if name not in present]
        # Ask less and less often during a long wait: the controller serves the whole site.
        interval = min(max((now - self._last_submitted) / 10, 1), units.MINUTE)
        queued = self._queued() if absent and now - self._last_listed > interval else None
        for name in absent:
            lost = now - self._last_seen.get(name, now) > self._lost_after
            if lost or (queued is not None and self._jobs[name].job_id not in queued):
                self._release(name)

        staying = sum(not self._is_retiring(name) for name in self._jobs)
        for _ in range(min(self._placement.jobs - staying, SUBMISSIONS_AT_ONCE)):
            self._submit()

    def cancel_all(self) -> None:
        ids = {job.job_id for job in self._jobs.values()}
        while self._jobs:
            asyncio.run(self._jobs.popitem()[1].close())
        if ids and not wait_until(
            lambda: ids.isdisjoint(self._queued() or ()), SECONDS_TO_LEAVE_QUEUE, poll=0.5
        ):
            note(f"Warning: cancelled jobs are still in the queue, among {', '.join(sorted(ids))}.")

    async def _connected(self) -> set[str]:
        return {str(worker).partition("-")[0] for worker in self._cluster.observed}

    def _is_retiring(self, name: str) -> bool:
        return self._last_seen.get(name, 0) - self._first_seen.get(name, 0) > self._replace_after

    def _release(self, name: str) -> None:
        job = self._jobs.pop(name)
        asyncio.run(job.close())
        if not self._is_retiring(name):
            note(f"Worker job {job.job_id} ended early.")
        self._failed_starts += name not in self._first_seen
        if self._failed_starts >= FAILED_STARTS_PER_JOB * self._placement.jobs:
            raise ChildProcessError(
                f"{self._failed_starts} worker jobs in a row ended before a worker connected. "
                f"Read the log of job {job.job_id}, and check its script with --dry-run."
            )

    def _submit(self) -> None:
        job = self._make_job(f"job{next(self._numbers)}")
        if shutil.which(job.submit_command) is None:
            raise FileNotFoundError(
                f"--cluster {self._placement.cluster} submits jobs with {job.submit_command}, "
                "which is not on the PATH. Run where jobs can be submitted, or use --workers."
            )
        try:
            asyncio.run(job.start())
        except RuntimeError as error:
            reason = str(error).rpartition("stderr:")[2].strip().rstrip(".")
            raise ChildProcessError(
                f"{job.submit_command} refused a worker job: {reason}. "
                "Check its script with --dry-run."
            ) from error
        self._jobs[job.name], self._last_submitted = job, time.monotonic()
        note(f"Submitted worker job {job.job_id}.")

    def _queued(self) -> set[str] | None:
        """The ids of the user's unfinished jobs, or None where the queue cannot be read."""
        if self._placement.cluster != "slurm":
            return None
        self._last_listed = time.monotonic()
        command = ["squeue", "--me", "--all", "--noheader", "--format=%i"]
        # A user's SQUEUE_PARTITION or SQUEUE_STATES would hide jobs that are alive.
        env = {name: text for name, text in os.environ.items() if not name.startswith("SQUEUE_")}
        try:
            listing = subprocess.run(command, capture_output=True, text=True, timeout=20, env=env)
        except (OSError, subprocess.TimeoutExpired):
            return None
        return set(listing.stdout.split()) if listing.returncode == 0 else None
