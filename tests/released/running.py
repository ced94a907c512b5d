"""The command line and the service, as processes of the same package that `import` finds."""

import contextlib
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import httpx
import psutil

import bgp_dask as bgp

_COMMAND = [sys.executable, "-m", "bgp_dask"]
_TOKEN = "a-token-for-tests"


def _environment():
    paths = [str(Path(bgp.__file__).parents[1]), os.getenv("PYTHONPATH")]
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "PYTHONIOENCODING": "utf-8",
        "COLUMNS": "300",
        "TERMINAL_WIDTH": "300",
        "BGP_DASK_TOKEN": _TOKEN,
    }


def run(line, folder=None):
    command = [*_COMMAND, *line.split()]
    return subprocess.run(
        command, cwd=folder, env=_environment(), capture_output=True, encoding="utf-8"
    )


def printed(line, folder=None):
    done = run(line, folder)
    assert done.returncode == 0, done.stderr
    return done.stdout


def printed_json(line, folder=None):
    return json.loads(printed(f"{line} --json", folder))


def _wait_until(condition):
    deadline = time.monotonic() + 180
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return result


@contextlib.contextmanager
def serving(root, state):
    """An HTTP client of a new service on loopback, with its embedded cluster."""
    log = state / "log"
    with log.open("w") as file:
        process = psutil.Popen(
            [*_COMMAND, "serve", "--root", str(root), "--state", str(state), "--port", "0"],
            cwd=state,
            env=_environment() | {"DASK_TEMPORARY_DIRECTORY": str(state)},
            stdout=subprocess.PIPE,
            stderr=file,
            text=True,
        )
    try:
        address = re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())
        assert address, log.read_text()
        headers = {"Authorization": f"Bearer {_TOKEN}"}
        with httpx.Client(
            base_url=address[0], headers=headers, timeout=90, trust_env=False
        ) as http:
            _wait_until(lambda: answer(http.get("/healthz"))["scheduler"] == "connected")
            yield http
    finally:
        children = process.children(recursive=True) if process.poll() is None else []
        for each in [process, *children]:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()
        process.communicate()


def answer(response, status=200):
    assert response.status_code == status, response.text
    return response.json()


def submit(http, request, key=None):
    headers = {"Idempotency-Key": key} if key else {}
    return answer(http.post("/v1/jobs", json=request, headers=headers), 202)["id"]


def ended(http, id):
    return _wait_until(lambda: (job := answer(http.get(f"/v1/jobs/{id}")))["finished_at"] and job)
