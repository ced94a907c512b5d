"""Timing, peak memory, clusters and tables."""

import contextlib
import logging
import multiprocessing
import re
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distributed import Client, LocalCluster

DOCS = Path(__file__).parent.parent / "docs"
CORES = 2
MIB, GIB = 2**20, 2**30


@dataclass
class Timing:
    seconds: list[float] = field(default_factory=list)
    result: Any = None

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def __str__(self) -> str:
        return f"{self.median:.3g} ({min(self.seconds):.3g}–{max(self.seconds):.3g})"


def race(
    entrants: dict[str, Callable[[], Any]], rounds: int = 5, patience: float = 10, rest: float = 0
) -> dict[str, Timing]:
    """Entrants take turns, so that a drift in the machine's speed touches all alike.

    One that has used up `patience` seconds stops after its third round. Each run follows `rest`
    seconds of quiet.
    """
    timings = {name: Timing() for name in entrants}
    for round_ in range(rounds):
        for name, timing in timings.items():
            if round_ < 3 or sum(timing.seconds) < patience:
                time.sleep(rest)
                started = time.perf_counter()
                timing.result = entrants[name]()
                timing.seconds.append(time.perf_counter() - started)
                print(f"  {name}: {timing.seconds[-1]:.3g} s", file=sys.stderr, flush=True)
    return timings


def race_apart(
    entrants: dict[str, tuple[Callable[[str], Any], str]], trial: str, rounds: int = 3
) -> dict[str, Timing]:
    """Each job gets its data, and a process of its own in which it first warms up on `trial`."""
    with contextlib.ExitStack() as stack:

        def entrant(job: Callable[[str], Any], data: str) -> Callable[[], Any]:
            pool = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
            pool.submit(job, trial).result()
            return lambda: pool.submit(job, data).result()

        return race({name: entrant(*own) for name, own in entrants.items()}, rounds)


@contextlib.contextmanager
def cluster(
    folder: str | None, workers: int = CORES, memory_limit: Any = "auto"
) -> Iterator[Client]:
    """Worker processes of one thread each, on loopback."""
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory_limit,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=folder,
            silence_logs=logging.ERROR,
        ) as local,
        contextlib.closing(Client(local, set_as_default=False)) as client,
    ):
        yield client


@dataclass
class Peak:
    """Resident bytes of the worker that had the most."""

    before: int = 0
    during: int = 0
    restarts: int = 0


def process_status(key: str) -> int:
    """Bytes, such as "VmRSS" or its high-water mark "VmHWM"."""
    text = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(rf"{key}:\s+(\d+)", text)[0])


@contextlib.contextmanager
def worker_peak(client: Client) -> Iterator[Peak]:
    """From Linux's own high-water mark, which misses no spike."""
    client.run(lambda: Path("/proc/self/clear_refs").write_text("5"))
    before = client.run(process_status, "VmRSS")
    peak = Peak(before=max(before.values()))
    yield peak
    after = client.run(process_status, "VmHWM")
    peak.during, peak.restarts = max(after.values()), len(before.keys() - after.keys())


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def figures(measured: dict[str, float]) -> str:
    rows = [(what, f"{value:.3g}") for what, value in measured.items()]
    return table(["figure", "measured"], rows)
