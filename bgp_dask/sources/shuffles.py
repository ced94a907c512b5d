"""A patch that makes Dask's shuffle on disk give its rows in the same order whenever it runs.

That shuffle appends each partition's rows as its task happens to finish. Two arrays that were made
from one merged frame hold a shuffle each, so their rows would not match.
"""

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.typing import Key

_ORIGIN = "__bgp_partition__"


def with_stable_shuffles(graph: Mapping[Key, Any]) -> tuple[Mapping[Key, Any], bool]:
    """Return the graph with each shuffle on disk made stable, and whether it had any."""
    changed: dict[Key, tuple[object, ...]] = {}
    for key, task in graph.items():
        if _calls(task, "collect") and (barrier := graph.get(task[-1])):
            if not all(_calls(graph.get(each), "_shuffle_group") for each in barrier[1][:1]):
                continue
            changed[key] = (_in_order, task)
            if barrier[1][0] in changed:  # this shuffle's writers are numbered already
                continue
            for number, writer in enumerate(barrier[1]):
                write, partition, *rest = graph[writer]
                changed[writer] = (write, (_numbered, partition, number), *rest)
    return ({**graph, **changed}, True) if changed else (graph, False)


def stably_shuffled(array: da.Array) -> tuple[da.Array, bool]:
    """Return the array with each shuffle on disk made stable, and whether it had any."""
    layers, shuffled = dict(array.dask.layers), False
    for name, layer in layers.items():
        if isinstance(layer, MaterializedLayer):
            tasks, changed = with_stable_shuffles(layer.mapping)
            if changed:
                layers[name], shuffled = MaterializedLayer(tasks), True
    if not shuffled:
        return array, False
    graph = HighLevelGraph(layers, array.dask.dependencies)
    return da.Array(graph, array.name, array.chunks, meta=array._meta), True


def _calls(task: object, name: str) -> bool:
    function = task[0] if isinstance(task, tuple) and task else None
    module = getattr(function, "__module__", None) or ""
    return getattr(function, "__name__", "") == name and module.startswith("dask.dataframe")


def _numbered(frame: Any, number: int) -> Any:
    return frame.assign(**{_ORIGIN: np.int32(number)})


def _in_order(frame: Any) -> Any:
    if _ORIGIN not in frame.columns:  # no row came to this partition
        return frame
    return frame.sort_values(_ORIGIN, kind="stable").drop(columns=_ORIGIN)
