"""Many partitions in one task, which reads and sums them one after another.

A scheduler spends about a millisecond on each task, so with a task for each chunk it, and not the
workers, would be the limit.
"""

import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import dask.core
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from dask_evalue.arrays import merge, merge_all, unchanged

_RESULT = "partition"


@dataclass(frozen=True)
class _Sealed:
    """Graphs that pass through the scheduler as bytes, so that it never handles their tasks."""

    pickled: bytes
    buffers: list[np.ndarray]  # the arrays in them, which are not copied

    @classmethod
    def of(cls, graphs: Sequence[Mapping[Any, Any]]) -> "_Sealed":
        buffers: list[pickle.PickleBuffer] = []
        pickled = cloudpickle.dumps(graphs, protocol=5, buffer_callback=buffers.append)
        return cls(pickled, [np.frombuffer(own.raw(), np.uint8) for own in buffers])

    def __iter__(self) -> Iterator[Mapping[Any, Any]]:
        return iter(pickle.loads(self.pickled, buffers=self.buffers))


@dataclass(frozen=True)
class Fold:
    """For each partition, a graph with all that it alone needs."""

    graphs: Sequence[Mapping[Any, Any]] | _Sealed
    shared: Sequence[Sequence[Any]]  # the keys that each needs besides

    @property
    def needs(self) -> list[Any]:
        return list(dict.fromkeys(key for keys in self.shared for key in keys))

    def __reduce__(self) -> tuple[Any, ...]:
        sealed = self.graphs if isinstance(self.graphs, _Sealed) else _Sealed.of(self.graphs)
        return Fold, (sealed, self.shared)

    def __call__(self, function: Callable[[Any], Any], *values: Any) -> Any:
        known, totals = dict(zip(self.needs, values, strict=True)), []
        for count, (graph, keys) in enumerate(zip(self.graphs, self.shared, strict=True), 1):
            given = {key: DataNode(key, known[key]) for key in keys}
            totals.append(function(dask.core.get({**graph, **given}, _RESULT)))
            while not count % 2:  # pairwise, with only a logarithmic number of sums waiting
                totals[-2:], count = [merge(*totals[-2:])], count // 2
        return merge_all(*totals)


def fold(runs: Sequence[Sequence[Any]], graph: Mapping[Any, Any]) -> tuple[list[Fold], set[Any]]:
    """A fold for each run of nodes, and the keys of `graph` that they have taken in."""
    needs: dict[Any, set[Any]] = {}

    def closure(node: Any) -> set[Any]:
        found, pending = set(), list(_keys_of(node))
        while pending:
            if (key := pending.pop()) not in found:
                found.add(key)
                if key not in needs:
                    needs[key] = _needs(graph, key)
                    pending += needs[key]
        return found

    # Each key is walked from once, by the first node to reach it, and marks the others' as shared.
    reached = [[closure(node) for node in run] for run in runs]
    users = Counter(key for run in reached for keys in run for key in keys)
    fixed = _with_ancestors((k for k in users if users[k] > 1 or _stays(graph, k, needs)), needs)
    folds = []
    for run, own in zip(runs, reached, strict=True):
        graphs = [
            {key: graph[key] for key in keys - fixed} | {_RESULT: Task(_RESULT, unchanged, node)}
            for node, keys in zip(run, own, strict=True)
        ]
        shared = [
            list(fixed & {*_keys_of(node)}.union(*(needs[key] for key in keys - fixed)))
            for node, keys in zip(run, own, strict=True)
        ]
        folds.append(Fold(graphs, shared))
    return folds, users.keys() - fixed


def _keys_of(node: Any) -> Iterable[Any]:
    return [node.key] if isinstance(node, TaskRef) else node.dependencies


def _needs(graph: Mapping[Any, Any], key: Any) -> set[Any]:
    if key not in graph or isinstance(graph[key], TaskRef):  # a future
        return set()
    known = getattr(graph[key], "dependencies", None)
    return set(dask.core.get_dependencies(graph, key) if known is None else known)


def _stays(graph: Mapping[Any, Any], key: Any, needs: Mapping[Any, set[Any]]) -> bool:
    """A future is on a worker already, and the output of a shuffle must run where that says."""
    if key not in graph or isinstance(graph[key], TaskRef):
        return True
    return any(isinstance(own, str) and own.startswith("shuffle-barrier") for own in needs[key])


def _with_ancestors(keys: Iterable[Any], needs: Mapping[Any, set[Any]]) -> set[Any]:
    found, pending = set(), list(keys)
    while pending:
        if (key := pending.pop()) not in found:
            found.add(key)
            pending += needs[key]
    return found
