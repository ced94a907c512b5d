"""What the graphs need from whatever runs them."""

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
"""Called with the stage's name, the tasks done and the tasks in all."""


def unique_name(step: str) -> str:
    """Never a hash of the inputs: a store may have changed since a cluster last read it."""
    return f"bgp-{step}-{uuid.uuid4().hex}"


def graph_of(name: str, tasks: Tasks, arrays: Sequence[da.Array]) -> HighLevelGraph:
    return HighLevelGraph.from_collections(name, tasks, dependencies=arrays)  # type: ignore[arg-type]


def needed_graph(tasks: Tasks, arrays: Sequence[da.Array]) -> HighLevelGraph:
    """Without the chunks that no task reads, as a pilot or a wave reads only a few."""
    graph = graph_of(unique_name("run"), tasks, arrays)
    return graph.cull(set(tasks)) if arrays else graph


@dataclass(frozen=True)
class Capacity:
    threads: int
    task_memory: float
    described: str
    """Where that memory comes from, for a refusal."""


class Runner(ABC):
    remote: bool

    def __init__(self, progress: Progress | None) -> None:
        self.progress = progress

    @abstractmethod
    def capacities(self) -> list[Capacity]:
        """The ways in which the machines can be used, fastest first."""

    def use(self, capacity: Capacity) -> None:  # noqa: B027
        """Settle on one of `capacities`."""

    @abstractmethod
    def scratch(self) -> Scratch:
        """Where an exchange keeps its files."""

    def stop_sharing(self) -> bool:
        """Give up the shared folder. Returns whether there is another scratch space."""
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
        return self.run(tasks, arrays, list(tasks))
