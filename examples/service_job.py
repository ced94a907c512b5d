"""Start the service, send it a regression on the flights data, and wait for the answer."""

import contextlib
import json
import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bgp_dask as bgp

from .common import claim, claim_intervals_hold, label, panels, run
from .problems import flights_table

NUMBERS = ["dep_delay", "air_time", "distance"]


@contextlib.contextmanager
def service(root: Path, state: Path) -> Iterator[Callable[..., Any]]:
    """Runs `bgp-dask serve` on a free port, and yields a function that sends it a request."""
    token = secrets.token_hex(24)
    command = [sys.executable, "-m", "bgp_dask", "serve", "--port=0"]
    command += [f"--root={root}", f"--state={state}"]
    environment = os.environ | {"BGP_DASK_TOKEN": token}

    def api(path: str, body: Any = None, headers: dict[str, str] | None = None) -> Any:
        with contextlib.closing(HTTPConnection(address, timeout=60)) as connection:
            headers = {"Authorization": f"Bearer {token}"} | (headers or {})
            connection.request("POST" if body else "GET", path, body and json.dumps(body), headers)
            response = connection.getresponse()
            if response.status >= 400:
                raise SystemExit(f"The service refused {path}: {response.read().decode()}")
            return json.load(response)

    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            address = server.stdout.readline().partition("Listening on http://")[2].strip()
            if not address:
                raise SystemExit("The service did not start.")
            yield api
        finally:
            server.terminate()


def example(small: bool) -> Figure:
    flights = flights_table(31 if small else 365)
    options: dict[str, Any] = {"features": [*NUMBERS, "carrier"], "intercept": True, "seed": 0}
    request = {"kind": "fit", "source": "flights.parquet", "target": "arr_delay"} | options
    with tempfile.TemporaryDirectory() as folder:
        lake = Path(folder, "lake")
        lake.mkdir()
        flights.to_parquet(lake / "flights.parquet", index=False)
        with service(lake, Path(folder, "state")) as api:
            job = api("/v1/jobs", request, {"Idempotency-Key": "delays"})
            retried = api("/v1/jobs", request, {"Idempotency-Key": "delays"})
            while job["state"] in ("queued", "running"):
                time.sleep(0.2)
                job = api(f"/v1/jobs/{job['id']}")
        if job["state"] != "succeeded":
            raise SystemExit(f"The job ended as {job['state']}: {job['error']}")
        local = bgp.lstsq(lake / "flights.parquet", "arr_delay", **options)

    result = job["result"]
    carriers = pd.get_dummies(flights["carrier"], drop_first=True)
    A = np.column_stack([np.ones(len(flights)), flights[NUMBERS], carriers])
    exact = np.linalg.lstsq(A, flights["arr_delay"])[0][1:]
    claim("a request sent twice made one job", retried["id"] == job["id"])
    claim(
        f"the job's answer on {result['n_rows']:,} flights is the library's, for the same seed",
        all(np.allclose(result[key], local.to_dict()[key], 1e-9) for key in ("coef", "interval")),
    )
    claim_intervals_hold(local, exact)

    figure, (ax,) = panels(1, 1)
    dummies, names = slice(len(NUMBERS), None), list(carriers.columns)
    low, high = np.transpose(result["interval"][dummies])
    ax.vlines(names, low, high, color="C1", linewidth=6, label="the job's 95% interval")
    ax.plot(names, exact[dummies], "k.", label="exact")
    label(ax, f"Arrival delay, against carrier {flights['carrier'].min()}", "carrier", "minutes")
    return figure


if __name__ == "__main__":
    run(example, "service_job", __doc__)
