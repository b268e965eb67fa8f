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
from dataclasses import dataclass
from typing import Any

import dask.config

from dask_evalue.cli.clusters import units
from dask_evalue.cli.clusters.lifecycle import wait_until
from dask_evalue.cli.messages import note

FAILED_STARTS_PER_JOB = 3
SECONDS_TO_LEAVE_QUEUE = 10
SUBMISSIONS_AT_ONCE = 10  # a stop waits for these


@dataclass
class _Member:
    job: Any
    first_seen: float | None = None
    last_seen: float | None = None


class Fleet:
    def __init__(
        self,
        new_job: Callable[[str], Any],
        worker_names: Callable[[], set[str]],
        *,
        size: int,
        lifetime: float,
        system: str,
    ) -> None:
        self._new_job = new_job
        self._worker_names = worker_names
        self._size = size
        self._system = system
        # A successor is submitted ahead of time, so that there is someone to hand results to.
        self._relieve_after = lifetime - min(lifetime / 3, 10 * units.MINUTE)
        # A worker that its nanny restarts is away for a moment, and its job is still good.
        setting = "distributed.deploy.lost-worker-timeout"
        self._lost_after = units.seconds(dask.config.get(setting), setting)
        self._members: dict[str, _Member] = {}
        self._names = (f"job{number}" for number in itertools.count())
        self._failed_starts = 0
        self._last_submitted = self._last_listed = time.monotonic()

    def tend(self) -> None:
        """Let go of the jobs that have ended, and submit those that are missing."""
        now = time.monotonic()
        present = {worker.partition("-")[0] for worker in self._worker_names()}
        for name in present & self._members.keys():
            member = self._members[name]
            if member.first_seen is None:
                member.first_seen, self._failed_starts = now, 0
            member.last_seen = now

        absent = {name: member for name, member in self._members.items() if name not in present}
        queued = self._queued() if absent and self._listing_is_due(now) else None
        for name, member in absent.items():
            lost = member.last_seen is not None and now - member.last_seen > self._lost_after
            if lost or (queued is not None and member.job.job_id not in queued):
                self._release(name)

        staying = sum(not self._is_retiring(member) for member in self._members.values())
        for _ in range(min(self._size - staying, SUBMISSIONS_AT_ONCE)):
            self._submit()

    def close(self) -> None:
        ids = {member.job.job_id for member in self._members.values()}
        while self._members:
            asyncio.run(self._members.popitem()[1].job.close())
        if ids and not wait_until(
            lambda: not ids & (self._queued() or set()), SECONDS_TO_LEAVE_QUEUE, poll=0.5
        ):
            note(f"Warning: cancelled jobs are still in the queue, among {', '.join(sorted(ids))}.")

    def _is_retiring(self, member: _Member) -> bool:
        if member.first_seen is None or member.last_seen is None:
            return False
        return member.last_seen - member.first_seen > self._relieve_after

    def _release(self, name: str) -> None:
        member = self._members.pop(name)
        asyncio.run(member.job.close())
        if not self._is_retiring(member):
            note(f"Worker job {member.job.job_id} ended early.")
        self._failed_starts += member.first_seen is None
        if self._failed_starts >= FAILED_STARTS_PER_JOB * self._size:
            raise ChildProcessError(
                f"{self._failed_starts} worker jobs in a row ended before a worker connected. "
                f"Read the log of job {member.job.job_id}, and check its script with --dry-run."
            )

    def _submit(self) -> None:
        name = next(self._names)
        job = self._new_job(name)
        if shutil.which(job.submit_command) is None:
            raise FileNotFoundError(
                f"--cluster {self._system} submits jobs with {job.submit_command}, which is not "
                "on the PATH. Run where jobs can be submitted, or use --workers."
            )
        try:
            asyncio.run(job.start())
        except RuntimeError as error:
            reason = str(error).rpartition("stderr:")[2].strip().rstrip(".")
            raise ChildProcessError(
                f"{job.submit_command} refused a worker job: {reason}. "
                "Check its script with --dry-run."
            ) from error
        self._members[name] = _Member(job)
        self._last_submitted = time.monotonic()
        note(f"Submitted worker job {job.job_id}.")

    def _listing_is_due(self, now: float) -> bool:
        """Ask less and less often during a long wait: the controller serves the whole site."""
        interval = min(max((now - self._last_submitted) / 10, 1), units.MINUTE)
        return now - self._last_listed > interval

    def _queued(self) -> set[str] | None:
        """The ids of the user's unfinished jobs, or None where the queue cannot be read."""
        if self._system != "slurm":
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
