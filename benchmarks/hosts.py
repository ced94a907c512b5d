"""Four workers in network namespaces of their own, reading from S3: their traffic, and faults.

The suite measures the traffic. `python -m benchmarks.hosts [JOB ...]` tries the faults, and fails
on a wrong answer, a fault that missed its stage, or a scratch file left behind. Both start this
module again inside deploy/namespaces.sh.
"""

import contextlib
import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask
import fsspec
import numpy as np
import psutil
from distributed import Client

import bgp_dask as bgp
from bgp_dask.sketching import layout

from .harness import DOCS, table
from .stores import Problem, independent_problem

WORKERS = 4
_SWITCH, _S3_PORT = "10.87.0.1", 9000
_S3 = {"key": "bench", "secret": "not-a-secret", "endpoint_url": f"http://{_SWITCH}:{_S3_PORT}"}
_DROPPED_AFTER = "11s"  # the least that Dask allows; its default would only make the suite longer
_BRIEF_SECONDS = 1.5
JOBS = {
    "butterfly, workers' disks": ("butterfly", None),
    "butterfly, object store": ("butterfly", "s3://lake/tmp"),
    **{method: (method, None) for method in ("streaming", "gram", "progressive")},
}


def run(folder: str, *struck_jobs: str) -> str:
    settings = {
        "WORKERS": str(WORKERS),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "TMPDIR": folder,
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": _SWITCH,
        "OPENBLAS_NUM_THREADS": "1",
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": _DROPPED_AFTER,
    }
    script = DOCS.parent / "deploy" / "namespaces.sh"
    command = [
        script,
        "--run",
        sys.executable,
        "-m",
        "benchmarks.hosts",
        "--inside",
        folder,
        *struck_jobs,
    ]
    environment = os.environ | settings
    return subprocess.check_output(command, cwd=DOCS.parent, env=environment, text=True).strip()


def fit(job: str, problem: Problem, client: Client | None, progress: Any = None) -> bgp.Fit:
    """Without a client too it reads from S3: the progressive route's pilot depends on the store."""
    method, scratch = JOBS[job]
    paths = [_url(path) for path in (problem.A, problem.b)]
    options = {"client": client, "progress": progress, "storage_options": _S3}
    with dask.config.set({"bgp.scratch": client and scratch, "bgp.scratch-options": _S3}):
        return bgp.lstsq(*paths, method=method, sketch_rows=2**11, seed=1, **options)


def traffic(client: Client, problem: Problem) -> str:
    """Blocks have their usual size. A fan-out of 4 makes two rounds of 8 blocks."""
    rows = []
    for job in JOBS:
        with patch.object(layout, "MAX_FAN_OUT", 4):
            before = _counters(client)
            result = fit(job, problem, client)
            sent, received, seconds = _counters(client) - before
            plan, data = result.plan, 8 * result.n_rows * (len(problem.exact) + 1)
            planned = plan.exchange_bytes
        _difference(result, fit(job, problem, None))
        figures = [planned / data, sent / data, received / data, seconds / data * 1e9]
        rows.append([job, *(f"{figure:.2f}" for figure in figures)])
    header = ["job", "`exchange_bytes`", "sent", "received", "workers' CPU seconds per GB"]
    return table(header, rows)


def faults(client: Client, problem: Problem, jobs: list[str]) -> str:
    rows = []
    with patch.object(layout, "_MAX_BLOCK_ROWS", 2**14), patch.object(layout, "MAX_FAN_OUT", 4):
        for job in jobs:
            expected = fit(job, problem, None)
            for stage in _stages(job, problem, client):
                gaps = [_struck(job, stage, f, problem, client, expected) for f in FAULTS.values()]
                rows.append([job, stage, *(f"{gap:.0e}" for gap in gaps)])
                print(" ", *rows[-1], file=sys.stderr, flush=True)
    return table(["job", "phase", *FAULTS], rows)


def _stages(job: str, problem: Problem, client: Client) -> list[str]:
    """All of the butterfly's, and the last of another route's longest."""
    tasks: dict[str, int] = {}
    fit(job, problem, client, lambda stage, _, total: tasks.update({stage: total}))
    return list(tasks) if JOBS[job][0] == "butterfly" else [max(reversed(tasks), key=tasks.get)]


def _struck(
    job: str,
    stage: str,
    fault: Callable[..., None],
    problem: Problem,
    client: Client,
    expected: Any,
) -> float:
    """The fault strikes the busiest worker as soon as one of the stage's tasks has finished."""
    _until(lambda: len(client.nthreads()) == WORKERS)
    pids, threads = client.run(os.getpid), []

    def progress(now: str, done: int, _: int) -> None:
        if now == stage and done and not threads:
            victim, tasks = max(client.processing().items(), key=lambda each: len(each[1]))
            if not tasks:
                raise SystemExit(f"The stage {stage!r} was over before the fault could strike.")
            threads.append(threading.Thread(target=fault, args=(client, victim, pids[victim])))
            threads[0].start()

    result = fit(job, problem, client, progress)
    threads[0].join()
    _until(lambda: not _leftovers())
    return _difference(result, expected)


def _kill(client: Client, worker: str, pid: int) -> None:
    os.kill(pid, signal.SIGKILL)


def _cut_briefly(client: Client, worker: str, pid: int) -> None:
    with _cut_off(worker):
        time.sleep(_BRIEF_SECONDS)


def _cut_until_dropped(client: Client, worker: str, pid: int) -> None:
    """The worker runs on meanwhile, and may still write when it is back."""
    with _cut_off(worker):
        _until(lambda: worker not in client.nthreads())


FAULTS = {
    "killed": _kill,
    f"cut off for {_BRIEF_SECONDS} s": _cut_briefly,
    "cut off until Dask drops it": _cut_until_dropped,
}


@contextlib.contextmanager
def _cut_off(worker: str) -> Iterator[None]:
    wire = "wire" + worker.rpartition(":")[0].rpartition(".")[2]
    subprocess.check_call(["ip", "link", "set", wire, "down"])
    try:
        yield
    finally:
        subprocess.check_call(["ip", "link", "set", wire, "up"])


def _difference(result: bgp.Fit, expected: bgp.Fit) -> float:
    gap = float(np.max(np.abs(result.coef - expected.coef)))
    if not gap < 1e-9 or result.n_rows != expected.n_rows:
        raise SystemExit(f"The cluster's {result.plan.method} fit is off by {gap}.")
    return gap


def _counters(client: Client) -> np.ndarray:
    """The workers' bytes sent, bytes received and CPU seconds. We see the wires' other ends."""
    wires = [v for k, v in psutil.net_io_counters(pernic=True).items() if k.startswith("wire")]
    sent, received = sum(w.bytes_recv for w in wires), sum(w.bytes_sent for w in wires)
    return np.array([sent, received, sum(client.run(time.process_time).values())])


def _leftovers() -> list[str]:
    disks = Path(os.environ["DASK_TEMPORARY_DIRECTORY"]).with_name("disks")
    folders = [name for _, names, _ in os.walk(disks) for name in names if "bgp-dask-" in name]
    return folders + fsspec.filesystem("s3", use_listings_cache=False, **_S3).find("lake/tmp")


def _until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"Gave up waiting. Left behind: {_leftovers()}")
        time.sleep(0.2)


def _url(path: str) -> str:
    return f"s3://lake/{os.path.basename(path)}"


def _inside(folder: str, struck_jobs: list[str]) -> str:
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    ThreadedMotoServer(_SWITCH, _S3_PORT, verbose=False).start()
    s3 = fsspec.filesystem("s3", **_S3)
    s3.mkdir("lake")

    def uploaded(n: int, d: int) -> Problem:
        problem = independent_problem(folder, n, d)
        for path in (problem.A, problem.b):
            s3.put(path, _url(path), recursive=True, batch_size=4)
        return problem

    small = uploaded(2**18, 64)
    with contextlib.closing(Client(set_as_default=False)) as client:
        if struck_jobs:
            return faults(client, small, struck_jobs)
        with patch.object(layout, "_MAX_BLOCK_ROWS", 2**14):
            for job in JOBS:  # the workers load their kernels
                fit(job, small, client)
        return traffic(client, uploaded(2**18, 256))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--inside"]:
        print(_inside(sys.argv[2], sys.argv[3:]))
    elif set(sys.argv[1:]) - set(JOBS):
        raise SystemExit(f"The jobs are: {'; '.join(JOBS)}")
    else:
        with tempfile.TemporaryDirectory(prefix="bgp-bench-") as temporary:
            print(run(temporary, *(sys.argv[1:] or JOBS)))
