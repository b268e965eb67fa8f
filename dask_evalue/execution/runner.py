"""Run the stages of one call: on a cluster, on Dask's local schedulers, or in place."""

import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import gettempdir
from typing import Any, Self

import dask
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, TaskRef

from dask_evalue.execution.checkpoint import Checkpoint
from dask_evalue.execution.plan import Plan
from dask_evalue.execution.process import ignore_interrupts, tuned_process
from dask_evalue.execution.progress import Progress
from dask_evalue.io.table import Partitions, Piece
from dask_evalue.storage.nodes import node_check, noting_needs
from dask_evalue.warning_filters import filters_kept

_WORTH_A_TASK = 0.004  # seconds
_WORTH_A_SLICE = 0.2  # seconds; another worker may have to fetch the whole block for it
_TASKS_TO_BALANCE = 16  # for each thread
_ONE_MACHINE = ("inproc:", "tcp://127.", "tls://127.")
_submitting = threading.Lock()


class Runner:
    def __init__(self, client: Any = None, progress: bool | None = False) -> None:
        self.scheduler = get_scheduler() if client is None else client.get
        owner = getattr(self.scheduler, "__self__", None)
        self.client: Any = owner if hasattr(owner, "scheduler_info") else None
        if self.client is None:
            self.width = dask.config.get("num_workers", None) or CPU_COUNT
        else:  # workers may still be queueing
            self.width = max(2, sum(self.client.nthreads().values()))
        self.progress = Progress(progress)
        self.checkpoint: Checkpoint | None = None
        self._futures: list[Any] = []
        self._checked = False
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        # Jupyter interrupts the kernel's children too, and a local worker would exit for good.
        cluster = getattr(self.client, "cluster", None)
        if "ipykernel" in sys.modules and getattr(cluster, "processes", None) is True:
            self.client.run(ignore_interrupts, on_error="ignore")
        # Last, since nothing lifts these if entering fails.
        self._exit.enter_context(noting_needs(self.client is not None))
        self._exit.enter_context(filters_kept())
        self._exit.enter_context(tuned_process())
        return self

    def __exit__(self, *error: object) -> None:
        """An interrupt's traceback keeps futures alive, so they are let go of by hand."""
        with self._exit:
            self.progress.close()
            while self._futures:  # Client.cancel can drop the connection when tasks depend on them
                self._futures.pop().release()

    @property
    def scratch(self) -> Path | None:
        """A folder that all the workers see, if one is known."""
        folder = dask.config.get("evalue.scratch", None)
        address = self.client.scheduler_info().get("address", "") if self.client else "inproc:"
        if not folder and address.startswith(_ONE_MACHINE):
            folder = dask.config.get("temporary-directory", None) or gettempdir()
        return Path(folder).expanduser().absolute() if folder else None

    def check_nodes(self) -> None:
        """On the workers that answer now. Each task checks too, for those that come later."""
        if check := node_check():
            for outcome in self.client.run(check, on_error="return").values():
                if isinstance(outcome, ImportError | FileNotFoundError):
                    raise outcome from None

    def resume_from(self, checkpoint: Checkpoint) -> None:
        self.checkpoint, self.width = checkpoint, checkpoint.width

    def split(self, seconds: float, tasks_already: int = 1) -> int:
        """Into how many batches to cut so much work, given the tasks that there are anyway."""
        wanted = -(-2 * self.width // tasks_already)
        if self.client is not None:  # a cluster's width can be used, whatever the overhead
            return min(wanted, max(4, int(seconds / _WORTH_A_TASK)))
        return min(wanted, max(1, int(seconds / tasks_already / (4 * _WORTH_A_TASK))))

    def slices(self, seconds: float, n_tasks: int) -> int:
        """Into how many parts to cut each of a few long tasks, so that threads finish together."""
        wanted = -(-_TASKS_TO_BALANCE * self.width // n_tasks)
        return max(1, min(wanted, int(seconds / n_tasks / _WORTH_A_SLICE)))

    def run(
        self, plan: Plan, wanted: Sequence[TaskRef], hold: Sequence[TaskRef] = ()
    ) -> tuple[list[Any], list[Any] | None]:
        """The values `wanted`, and nodes for those to `hold`: None if the stage was resumed."""
        if self.checkpoint and (saved := self.checkpoint.replay(plan.stage)) is not None:
            return saved, None
        values, held = self.execute(plan, wanted, hold)
        if self.checkpoint:
            self.checkpoint.record(plan.stage, values)
        return values, held

    def scan(self, stage: str, partitions: Partitions, look: Callable[[Piece], Any]) -> Any:
        plan = Plan(stage, partitions.graph)
        parts = plan.over(stage, look, partitions.nodes, self.width)
        return self.run(plan, [plan.merged(stage, parts)])[0][0]

    def map(self, stage: str, function: Callable[..., Any], jobs: Sequence[tuple]) -> list[Any]:
        plan = Plan(stage)
        shared = plan.share(function, len(jobs))
        results = [plan.add(stage, shared, *arguments) for arguments in jobs]
        plan.milestones = [result.key for result in results]
        return self.run(plan, results)[0]

    def compute(self, *collections: Any) -> tuple:
        return dask.compute(*collections, scheduler=self.scheduler)

    def execute(
        self, plan: Plan, wanted: Sequence[TaskRef], hold: Sequence[TaskRef]
    ) -> tuple[list[Any], list[Any]]:
        graph = plan.graph
        keys = [node.key for node in (*wanted, *hold)]
        self.progress.start(plan.stage, len(plan.milestones))
        if self.client is not None:
            try:
                return self._on_cluster(graph, keys, len(wanted), plan.milestones)
            except (ImportError, AttributeError):  # another version may not even unpickle a task
                self.check_nodes()
                raise
        lone = self.scheduler is None and len(plan.milestones) == 1
        if lone and not (plan.inputs or self.progress.enabled or Callback.active):
            return _in_place(plan, wanted, hold)
        get = self.scheduler or (dask.get if lone else dask.threaded.get)
        if self.progress.enabled:
            with self._counting(set(plan.milestones)):
                values = get(graph, keys)
        else:
            values = get(graph, keys)
        return list(values[: len(wanted)]), [DataNode(None, v) for v in values[len(wanted) :]]

    def _counting(self, milestones: set[Any]) -> Any:
        return Callback(posttask=lambda key, *_: self.progress.step() if key in milestones else 0)

    def _on_cluster(
        self, graph: dict[Any, Any], keys: list[Any], n_wanted: int, milestones: list[Any]
    ) -> tuple[list[Any], list[Any]]:
        from distributed import as_completed

        assert self.client is not None
        if not self._checked:
            self._checked = True
            self.check_nodes()
        watched = [key for key in milestones if key not in keys] if self.progress.enabled else []
        # Replicates are sent to the depth tasks on purpose: scattered, they could not be rebuilt.
        quiet = {"distributed.admin.large-graph-warning-threshold": "1TB"}
        # Dask would hash a plain dict, and all the data in it, to name it.
        layered = HighLevelGraph.from_collections("evalue", graph)
        with _submitting, dask.config.set(quiet):
            futures = self.client.get(layered, keys + watched, sync=False)
        settled = len(self._futures)
        self._futures += futures
        if self.progress.enabled:
            counted = set(milestones)
            steps = [future for future in futures if future.key in counted]
            for future in as_completed(steps, loop=self.client.loop):
                self.progress.step()
                if future.status == "error":
                    future.result()
                if future.key in watched:
                    future.release()
        values = self.client.gather(futures[:n_wanted])
        self._futures[settled:] = futures[n_wanted : len(keys)]
        return values, futures[n_wanted : len(keys)]


class InPlace(Runner):
    """Runs each stage in the calling thread, for a selection that is itself part of a task."""

    def __init__(self) -> None:
        self.client, self.checkpoint, self.width = None, None, 1

    def split(self, seconds: float, tasks_already: int = 1) -> int:
        return 1

    def slices(self, seconds: float, n_tasks: int) -> int:
        return 1

    def map(self, stage: str, function: Callable[..., Any], jobs: Sequence[tuple]) -> list[Any]:
        return [function(*(a() if isinstance(a, DataNode) else a for a in job)) for job in jobs]

    def execute(
        self, plan: Plan, wanted: Sequence[TaskRef], hold: Sequence[TaskRef]
    ) -> tuple[list[Any], list[Any]]:
        return _in_place(plan, wanted, hold)


def _in_place(
    plan: Plan, wanted: Sequence[TaskRef], hold: Sequence[TaskRef]
) -> tuple[list[Any], list[Any]]:
    values: dict[Any, Any] = {}
    for key, task in plan.tasks.items():
        values[key] = task(values)
    return [values[n.key] for n in wanted], [DataNode(None, values[n.key]) for n in hold]
