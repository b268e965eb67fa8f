"""Keep a number of worker jobs alive, and cancel them all at the end.

Dask's adaptive scaling does not replace a job of several processes, nor one that is cancelled
while it waits, and it replaces a retiring worker only after its results are gone.
"""

import itertools
import time
from collections.abc import Callable
from typing import Any

from distributed import SpecCluster

from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.cli.clusters import jobs, queues, units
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
            queues.cancel(self._jobs.popitem()[1])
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
        reason = queues.why_failed(str(self._placement.cluster), job)
        queues.cancel(job)
        if not self._is_retiring(name):
            note(f"Worker job {job.job_id} ended early.{reason}")
        self._failed_starts += name not in self._first_seen
        if self._failed_starts >= FAILED_STARTS_PER_JOB * self._placement.jobs:
            raise ChildProcessError(
                f"{self._failed_starts} worker jobs in a row ended before a worker connected. "
                f"Read the log of job {job.job_id}, and check its script with --dry-run.{reason}"
            )

    def _submit(self) -> None:
        job = self._make_job(f"job{next(self._numbers)}")
        queues.submit(job, str(self._placement.cluster))
        self._jobs[job.name], self._last_submitted = job, time.monotonic()
        note(f"Submitted worker job {job.job_id}.")

    def _queued(self) -> set[str] | None:
        self._last_listed = time.monotonic()
        return queues.alive(str(self._placement.cluster))
