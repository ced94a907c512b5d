"""The interface to whatever runs task graphs, and helpers that build the graphs."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key

from .scratch.base import Scratch

Tasks = dict[Key, Any]
Progress = Callable[[str, int, int], None]
"""A callback that is given the stage's name, the number of tasks done, and the number in all."""


def unique_name(step: str) -> str:
    """Return a new random name for a step's tasks.

    It is not a hash of the inputs, because a store may have changed since a cluster last read it.
    """
    return f"bgp-{step}-{uuid.uuid4().hex}"


def graph_of(name: str, tasks: Tasks, arrays: Sequence[da.Array]) -> HighLevelGraph:
    """Return a graph of the tasks, and of the Dask arrays that they read."""
    return HighLevelGraph.from_collections(name, tasks, dependencies=arrays)  # type: ignore[arg-type]


def needed_graph(tasks: Tasks, arrays: Sequence[da.Array]) -> HighLevelGraph:
    """Return a graph of the tasks, and of only those chunks of the arrays that they read."""
    graph = graph_of(unique_name("run"), tasks, arrays)
    return graph.cull(set(tasks)) if arrays else graph


@dataclass(frozen=True)
class Capacity:
    """One way to use the machines: a number of threads, and the bytes that each task may use."""

    threads: int
    task_memory: float
    description: str
    """A phrase that says where the memory comes from, for the error when it is too little."""


class Runner(ABC):
    """Something that runs task graphs: local threads or a cluster."""

    remote: bool
    """Whether the tasks run on a cluster."""

    def __init__(self, progress: Progress | None) -> None:
        self.progress = progress

    @abstractmethod
    def capacities(self) -> list[Capacity]:
        """Return the ways in which the machines can be used, fastest first."""

    def use(self, capacity: Capacity) -> None:  # noqa: B027
        """Run later graphs with this one of the `capacities`."""

    @abstractmethod
    def scratch(self) -> Scratch:
        """Return the space in which the butterfly's exchange keeps its files."""

    def stop_sharing(self) -> bool:
        """Stop using a shared folder, and return whether there is other scratch space."""
        return False

    @abstractmethod
    def run(
        self,
        tasks: Tasks,
        arrays: Sequence[da.Array],
        outputs: Sequence[Key],
        stage: str = "",
        counted: Sequence[Key] = (),
    ) -> list[Any]:
        """Compute `outputs`, reporting progress as the `counted` keys finish."""

    def compute(self, tasks: Tasks, arrays: Sequence[da.Array]) -> list[Any]:
        """Return the results of all the tasks, without reporting progress."""
        return self.run(tasks, arrays, list(tasks))
