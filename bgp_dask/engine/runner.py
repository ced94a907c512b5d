"""What the graphs need from whatever runs them."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
from dask.highlevelgraph import HighLevelGraph

Tasks = dict[Any, Any]
Progress = Callable[[str, int, int], None]
"""Called with the stage's name, the tasks done and the tasks in all."""


def unique_name(step: str) -> str:
    """Never a hash of the inputs: a store may have changed since a cluster last read it."""
    return f"bgp-{step}-{uuid.uuid4().hex}"


def graph_of(name: str, tasks: Tasks, arrays: Sequence[da.Array]) -> HighLevelGraph:
    return HighLevelGraph.from_collections(name, tasks, dependencies=arrays)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Capacity:
    threads: int
    task_memory: float
    described: str
    """Where that memory comes from, for a refusal."""


@dataclass(frozen=True)
class Disk:
    described: str
    free_bytes: int
    share: float
    """The part of an exchange that lands here."""


class Runner(ABC):
    remote: bool

    def __init__(self, progress: Progress | None) -> None:
        self.progress = progress

    @abstractmethod
    def capacities(self, p2p: bool) -> list[Capacity]:
        """The ways in which the machines can be used, fastest first."""

    def use(self, capacity: Capacity) -> None:  # noqa: B027
        """Settle on one of `capacities`."""

    @abstractmethod
    def scratch_root(self) -> str | None:
        """A folder that the driver and all workers share, if there is one."""

    def worker_disks(self) -> list[Disk]:
        """Where a P2P exchange spills."""
        return []

    @abstractmethod
    def run(
        self,
        tasks: Tasks,
        arrays: Sequence[da.Array],
        outputs: Sequence[Any],
        stage: str = "",
        counted: Sequence[Any] = (),
    ) -> list[Any]:
        """Compute `outputs`, reporting progress as the `counted` keys finish."""

    def compute(self, tasks: Tasks, arrays: Sequence[da.Array]) -> list[Any]:
        return self.run(tasks, arrays, list(tasks))
