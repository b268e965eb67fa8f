"""Put an array into a task graph, for every partition to use."""

import uuid
from typing import Any

import dask
from dask.task_spec import DataNode, TaskRef


def array_node(array: Any, graph: dict[Any, Any]) -> TaskRef:
    """A node for the whole array, lazy or not. What it needs is added to `graph`."""
    if not dask.is_dask_collection(array):
        key = f"parameters-{uuid.uuid4().hex}"
        graph[key] = DataNode(key, array)
        return TaskRef(key)
    whole = array.rechunk(-1)
    graph.update(whole.__dask_graph__())
    return TaskRef((whole.name, *[0] * whole.ndim))
