"""Real processes on loopback: the service, and whatever a deployment file would start."""

import contextlib
import os
import re
import socket
import sys
import uuid
from pathlib import Path

import httpx
import psutil

from ..conftest import wait_until

REPOSITORY = Path(__file__).parents[2]
TOKEN = "a-token-for-tests"
ENDED = ("succeeded", "failed", "cancelled")


def environment_with(changes):
    """A value of None removes a variable. Commands are found beside this Python."""
    found = {
        "PATH": os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"],
        "PYTHONPATH": os.pathsep.join(filter(None, [str(REPOSITORY), os.getenv("PYTHONPATH")])),
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    return {k: str(v) for k, v in (os.environ | found | changes).items() if v is not None}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Process(contextlib.AbstractContextManager):
    def __init__(self, folder, command, environment):
        folder.mkdir(parents=True, exist_ok=True)
        name = uuid.uuid4().hex[:8]
        self.stdout, self.stderr = folder / f"{name}.out", folder / f"{name}.err"
        with self.stdout.open("w") as stdout, self.stderr.open("w") as stderr:
            self.popen = psutil.Popen(
                list(map(str, command)),
                cwd=folder,
                env=environment_with({"DASK_TEMPORARY_DIRECTORY": folder} | environment),
                stdout=stdout,
                stderr=stderr,
            )

    def descendants(self):
        return self.popen.children(recursive=True) if self.popen.poll() is None else []

    def output(self):
        """Of a command that must succeed."""
        assert self.popen.wait(120) == 0, self.stderr.read_text()
        return self.stdout.read_text()

    def __exit__(self, *_):
        for process in [self.popen, *self.descendants()]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        self.popen.wait()


class Service(Process):
    def __init__(self, folder, command, environment):
        super().__init__(folder, command, environment)
        self._token, self._http = environment.get("BGP_DASK_TOKEN"), None

    @property
    def http(self):
        if self._http is None:
            url = wait_until(self._announced)[1]
            token = self._token or re.search(r"Token: (\S+)", self.stdout.read_text())[1]
            headers = {"Authorization": f"Bearer {token}"}
            self._http = httpx.Client(base_url=url, headers=headers, timeout=90, trust_env=False)
        return self._http

    def _announced(self):
        assert self.popen.poll() is None, self.stderr.read_text()
        return re.search(r"Listening on (\S+)\n", self.stdout.read_text())

    def __exit__(self, *_):
        if self._http:
            self._http.close()
        super().__exit__()

    def post(self, key=None, **changes):
        request = {"kind": "fit", "source": "small.zarr", "target": "y"} | changes
        body = {name: value for name, value in request.items() if value is not None}
        return self.http.post(
            "/v1/jobs", json=body, headers={"Idempotency-Key": key} if key else {}
        )

    def submit(self, key=None, **changes):
        response = self.post(key, **changes)
        assert response.status_code == 202, response.text
        return response.json()["id"]

    def job(self, id):
        return self.http.get(f"/v1/jobs/{id}").raise_for_status().json()

    def ended(self, id):
        return wait_until(lambda: (job := self.job(id))["state"] in ENDED and job)

    def result(self, id):
        job = self.ended(id)
        assert job["state"] == "succeeded", job["error"]
        return job["result"]

    def refusal(self, **changes):
        """Why a job was refused, at once or when it ran."""
        response = self.post(**changes)
        if response.status_code == 422:
            return response.json()["detail"]
        job = self.ended(response.raise_for_status().json()["id"])
        assert (job["state"], job["result"]) == ("failed", None)
        return job["error"]

    def wait_for_tasks(self, id, attempt=1):
        def submitted():
            job = self.job(id)
            return job["attempts"] == attempt and (job["progress"] or {}).get("total")

        wait_until(submitted)

    def wait_for_scheduler(self, state="connected"):
        wait_until(lambda: self.http.get("/healthz").json()["scheduler"] == state)


def serve(folder, *flags, **environment):
    command = [sys.executable, "-m", "bgp_dask", "serve", "--port", 0, *flags]
    defaults = {"BGP_DASK_TOKEN": TOKEN, "XDG_STATE_HOME": folder}
    return Service(folder, command, defaults | environment)


@contextlib.contextmanager
def workers_held(client):
    """Occupies every thread, so that a job stays running for as long as a test needs."""
    file = Path(client.run_on_scheduler(os.getcwd)) / uuid.uuid4().hex

    def hold():
        import time

        deadline = time.monotonic() + 120
        while not file.exists() and time.monotonic() < deadline:
            time.sleep(0.02)

    holds = [
        client.submit(hold, workers=[worker], pure=False)
        for worker, threads in client.nthreads().items()
        for _ in range(threads)
    ]

    def executing():
        return sum(client.run(lambda dask_worker: dask_worker.state.executing_count).values())

    try:
        wait_until(lambda: executing() == len(holds))
        yield
    finally:
        file.touch()
        client.gather(holds)


def our_tasks(client):
    def keys(dask_scheduler):
        return [key for key in dask_scheduler.tasks if "bgp-" in str(key)]

    return client.run_on_scheduler(keys)


def job_processes(service):
    """And that of any embedded cluster. All are forked by one child of the service."""
    return [process for child in service.popen.children() for process in child.children()]
