"""python benchmarks/service_load.py: load a service on loopback, and print what happened.

It starts the service with its embedded cluster, needs 9 GiB of temporary disk, and stops by itself.
"""

import contextlib
import http.client
import json
import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import zarr

import bgp_dask as bgp

CLIENTS, JOBS_EACH = 20, 10
SMALL, LARGE = (20_000, 11), (2**21, 256)
LARGE_FITS = 3
POLL_SECONDS, MAX_SECONDS = 0.1, 170
TOKEN, DEADLINE = secrets.token_urlsafe(), time.monotonic() + MAX_SECONDS


class User:
    def __init__(self, port: int) -> None:
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
        self.status_seconds: list[float] = []

    def ask(self, path: str, body: Any = None, key: str = "") -> Any:
        if time.monotonic() > DEADLINE:
            raise SystemExit(f"Not done after {MAX_SECONDS} s.")
        headers = {"Authorization": f"Bearer {TOKEN}"} | ({"Idempotency-Key": key} if key else {})
        self._connection.request(
            "POST" if body else "GET", path, body and json.dumps(body), headers
        )
        response = self._connection.getresponse()
        answer = json.load(response)
        if response.status >= 300:
            raise SystemExit(f"{path} answered {response.status}: {answer}")
        return answer

    def submit(self, source: str, seed: int) -> str:
        request = {"kind": "fit", "source": source, "target": "x0", "seed": seed}
        return str(self.ask("/v1/jobs", request, f"{source} {seed}")["id"])

    def wait(self, id: str) -> dict[str, Any]:
        while True:
            started = time.perf_counter()
            job: dict[str, Any] = self.ask(f"/v1/jobs/{id}")
            self.status_seconds.append(time.perf_counter() - started)
            if job["finished_at"]:
                return job
            time.sleep(POLL_SECONDS)


def write_store(path: Path, rows: int, columns: int) -> None:
    """Every chunk holds the same rows, as drawing them all would outlast the run."""
    chunk = np.random.default_rng(0).normal(size=(min(rows, 2**15), columns))
    store = zarr.create_array(
        path, shape=(rows, columns), chunks=chunk.shape, dtype="f8", compressors=None
    )
    for start in range(0, rows, len(chunk)):
        store[start : start + len(chunk)] = chunk
    os.sync()


@contextlib.contextmanager
def service(folder: Path) -> Iterator[int]:
    """Its port."""
    flags = ["--root", folder / "lake", "--state", folder / "state", "--port", "0"]
    with subprocess.Popen(
        [sys.executable, "-m", "bgp_dask", "serve", *map(str, flags)],
        env=os.environ | {"BGP_DASK_TOKEN": TOKEN, "DASK_TEMPORARY_DIRECTORY": str(folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    ) as process:
        try:
            assert process.stdout
            yield int(process.stdout.readline().rpartition(":")[2])
        finally:
            process.terminate()


def print_latencies(during: str, users: list[User]) -> None:
    ms = 1000 * np.concatenate([user.status_seconds for user in users])
    median, p99 = np.percentile(ms, [50, 99])
    print(
        f"{len(ms):,} status requests during {during}: median {median:.1f} ms, "
        f"99th percentile {p99:.1f} ms, slowest {ms.max():.0f} ms"
    )


def small_jobs(port: int, store: Path) -> bool:
    """Each submission is sent twice. Each job has its own seed, and so its own right answer."""

    def work(number: int) -> list[tuple[int, str, dict[str, Any]]]:
        user, seeds = users[number], range(1 + number * JOBS_EACH, 1 + (number + 1) * JOBS_EACH)
        sent = [(s, user.submit(store.name, s), user.submit(store.name, s)) for s in seeds]
        return [(seed, again, user.wait(first)) for seed, first, again in sent]

    def listed() -> int:
        return len(User(port).ask("/v1/jobs?limit=1000")["jobs"])

    users, before, started = [User(port) for _ in range(CLIENTS)], listed(), time.perf_counter()
    with ThreadPoolExecutor(CLIENTS) as pool:
        ended = [each for some in pool.map(work, range(CLIENTS)) for each in some]
    seconds, made = time.perf_counter() - started, listed() - before
    once = sum(job["id"] == again and job["attempts"] == 1 for _, again, job in ended)
    right = sum(
        job["state"] == "succeeded"
        and np.allclose(
            job["result"]["coef"], bgp.lstsq(store, "x0", intercept=True, seed=seed).coef, 1e-9, 0
        )
        for seed, _, job in ended
    )
    print(
        f"{2 * len(ended)} submissions from {CLIENTS} clients made {made} jobs, done in "
        f"{seconds:.1f} s. {once} ran once, and {right} gave the library's answer."
    )
    print_latencies("the small jobs", users)
    return made == once == right == CLIENTS * JOBS_EACH


def large_fits(port: int) -> bool:
    users, seconds, states = [User(port) for _ in range(CLIENTS)], [], set()
    with ThreadPoolExecutor(CLIENTS) as pool:
        for seed in range(LARGE_FITS):
            started, id = time.perf_counter(), users[0].submit("large.zarr", seed)
            states |= {job["state"] for job in pool.map(User.wait, users, [id] * CLIENTS)}
            seconds.append(f"{time.perf_counter() - started:.1f}")
    print(f"Fits of {LARGE[0]:,} × {LARGE[1]} took {', '.join(seconds)} s: {', '.join(states)}.")
    print_latencies("the large fits", users)
    return states == {"succeeded"}


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="bgp-load-") as name:
        folder = Path(name)
        write_store(folder / "lake/small.zarr", *SMALL)
        write_store(folder / "lake/large.zarr", *LARGE)
        with service(folder) as port:
            first = User(port)
            first.wait(first.submit("small.zarr", 0))  # the cluster starts, and loads its kernels
            passed = [small_jobs(port, folder / "lake/small.zarr"), large_fits(port)]
    sys.exit(0 if all(passed) else "A job failed, ran more than once or gave a wrong answer.")


if __name__ == "__main__":
    main()
