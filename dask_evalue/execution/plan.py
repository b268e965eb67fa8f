"""The task graph of one stage."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef

from dask_evalue.arrays import cut, merge_all
from dask_evalue.execution.folding import fold
from dask_evalue.execution.process import run_tuned
from dask_evalue.storage.nodes import node_check

_FAN_IN = 4
_BAR_STEPS = 128
_COPIES = 64
_TASKS_FOR_A_THREAD = 16
_FEWEST_FOLDS = 256  # so that workers that are still queueing will find some


class Plan:
    def __init__(self, stage: str, inputs: Mapping[Any, Any] | None = None) -> None:
        self.stage, self.inputs = stage, inputs or {}
        self.tasks: dict[Any, Any] = {}  # each after those that it depends on
        self.milestones: list[Any] = []  # keys that a progress bar counts
        self._folded: set[Any] = set()  # inputs that tasks have taken in
        self._check = node_check()
        self._token = uuid.uuid4().hex

    def name(self, prefix: str) -> str:
        return f"{prefix}-{self._token}"

    def add(self, name: str, function: Any, *arguments: Any) -> TaskRef:
        key = (self.name(name), len(self.tasks))
        if self._check is None:
            self.tasks[key] = Task(key, run_tuned, function, *arguments)
        else:  # workers arrive at any time; arguments run in order, so the check precedes a read
            self.tasks[key] = Task(key, _checked, Task(None, self._check), function, *arguments)
        return TaskRef(key)

    def share(self, function: Callable[..., Any], users: int) -> Any:
        """`function` as many tasks should refer to it.

        A few tasks each get a copy: the scheduler would put them all where a shared one lay.
        """
        if users <= _COPIES:
            return function
        key = (self.name("parameters"), len(self.tasks))
        self.tasks[key] = DataNode(key, function)
        return TaskRef(key)

    @property
    def graph(self) -> dict[Any, Any]:
        return {k: v for k, v in self.inputs.items() if k not in self._folded} | self.tasks

    def over(
        self, name: str, function: Callable[[Any], Any], nodes: Sequence[Any], threads: int
    ) -> list[TaskRef]:
        """Tasks whose results add up to those of `function` on each of `nodes`, in their order."""
        most = max(_TASKS_FOR_A_THREAD * threads, _FEWEST_FOLDS)
        shared = self.share(function, min(len(nodes), most))
        if len(nodes) <= most:
            return [self.add(name, shared, node) for node in nodes]
        folds, taken = fold(cut(nodes, most), self.inputs)
        self._folded |= taken
        return [self.add(name, own, shared, *map(TaskRef, own.needs)) for own in folds]

    def merged(self, name: str, parts: Sequence[TaskRef], bulky: bool = False) -> TaskRef:
        """Merge in a tree, in order. All a task's parts wait in memory: bulky ones go by twos."""
        fan_in, watched = 2 if bulky else _FAN_IN, False
        while True:
            if len(parts) <= _BAR_STEPS and not watched:
                self.milestones += [part.key for part in parts]
                watched = True
            if len(parts) == 1:
                return parts[0]
            starts = range(0, len(parts), fan_in)
            parts = [self.add(f"merge-{name}", merge_all, *parts[i : i + fan_in]) for i in starts]


def _checked(_: None, function: Callable[..., Any], *arguments: Any) -> Any:
    return run_tuned(function, *arguments)
