"""The service as a real process on loopback, and the library's answers to its jobs."""

import contextlib
import re
import sys

import httpx
import numpy as np
from distributed import Client, Security

import bgp_dask as bgp

from .processes import Process, wait_until

TOKEN = "a-token-for-tests"
ENDED = ("succeeded", "failed", "cancelled")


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


def job_processes(service):
    """And that of any embedded cluster. All are forked by one child of the service."""
    return [process for child in service.popen.children() for process in child.children()]


NAMES = ["a", "b", "c", "y"]


def table(rows, seed=0):
    values = np.random.default_rng(seed).normal(size=(rows, 4))
    values[:, 3] += values[:, :3] @ [1, -2, 3] + 4
    return values


def assert_same_fit(result, fit):
    expected = fit.to_dict()
    assert result.keys() == expected.keys()
    for name in ("coef", "intercept", "sketch_error", "std_error", "residual_norm"):
        got, wanted = (np.array(each[name], float) for each in (result, expected))
        np.testing.assert_allclose(got, wanted, rtol=1e-7, atol=1e-10)
    for name in ("seed", "n_rows", "feature_names"):
        assert result[name] == expected[name]


def library_fit(source, target="y", **options):
    return bgp.lstsq(str(source), target, **{"intercept": True} | options)


def library_sketch(source, **options):
    return bgp.sketch(str(source), "y", intercept=True, **options)


def update(sketch):
    return {"kind": "update", "sketch": str(sketch), "source": None, "target": None}


def tls_client(address, certificates):
    security = Security(
        tls_ca_file=str(certificates / "ca.pem"), tls_client_cert=str(certificates / "client.pem")
    )
    return contextlib.closing(Client(address, security=security, timeout=90, set_as_default=False))


def tls_settings(certificates):
    return {
        "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": certificates / "ca.pem",
        "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT": certificates / "client.pem",
    }
