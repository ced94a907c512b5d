"""The files in deploy/. The compose file's commands run under every other test of the service."""

import contextlib
import json
import os
import re
import shutil
import socket
import ssl
import subprocess
import sys
from pathlib import Path

import httpx
import jsonschema
import pytest
import yaml

from ..helpers.deployments import DEPLOY, Machine, documents, from_pod
from ..helpers.processes import Process
from ..helpers.service import assert_same_fit, library_fit


def schema(name):
    path = Path(os.environ.get("BGP_SCHEMA_DIR", os.devnull)) / name
    if not path.exists():
        pytest.skip(f"needs {name} in BGP_SCHEMA_DIR: see docs/deploy.md")
    return yaml.safe_load(path.read_text())


def closed(node):
    """Kubernetes would drop a misspelt field in silence."""
    if isinstance(node, dict):
        if node.get("type") == "object" and "properties" in node:
            node.setdefault("additionalProperties", False)
        for value in node.values():
            closed(value)
    return node


def test_the_compose_file_fits_its_schema():
    jsonschema.Draft7Validator(schema("compose-spec.json")).validate(documents("compose.yaml")[0])


@pytest.mark.parametrize("name", ["cluster", "job"])
def test_the_operators_resources_fit_their_schemas(name):
    (version,) = schema(f"dask{name}.yaml")["spec"]["versions"]
    rules = version["schema"]["openAPIV3Schema"]
    (resource,) = documents(f"kubernetes/{name}.yaml")
    assert resource["apiVersion"] == f"kubernetes.dask.org/{version['name']}"
    jsonschema.Draft4Validator(closed(rules["properties"]["spec"])).validate(resource["spec"])


@pytest.mark.parametrize("name", ["config", "service"])
def test_the_other_resources_fit_their_schemas(name):
    validator = pytest.importorskip("kubernetes_validate")
    for resource in documents(f"kubernetes/{name}.yaml"):
        assert validator.validate(resource, "1.33", strict=True)


def test_only_the_service_is_published_and_nothing_runs_as_root():
    services = documents("compose.yaml")[0]["services"]
    published = {name: each["ports"] for name, each in services.items() if "ports" in each}
    assert published == {"service": ["127.0.0.1:8700:8700"]}
    assert not any("user" in each for each in services.values())
    assert re.findall(r"^USER (.*)", (DEPLOY / "Dockerfile").read_text(), re.M) == ["10001:10001"]


@pytest.mark.parametrize("certificate", ["ours", "none", "another authority's"])
def test_the_scheduler_greets_only_our_certificates(
    cluster, machine, certificates, tmp_path, certificate
):
    context = ssl.create_default_context(cafile=certificates / "ca.pem")
    context.check_hostname = False
    if certificate == "another authority's":
        certificates = tmp_path / "other"
        Process(tmp_path, [DEPLOY / "make-certificates.sh", certificates], {}).output()
    if certificate != "none":
        context.load_cert_chain(certificates / "client.pem")
    greeting = b""
    with (
        socket.create_connection(("127.0.0.1", machine.ports["8786"]), timeout=60) as connection,
        contextlib.suppress(ssl.SSLError, ConnectionError),
        context.wrap_socket(connection) as encrypted,
    ):
        greeting = encrypted.recv(1)
    assert bool(greeting) == (certificate == "ours")


def test_the_commands_of_the_kubernetes_manifests(lake, flights_store, certificates, tmp_path):
    (cluster,), (job,) = documents("kubernetes/cluster.yaml"), documents("kubernetes/job.yaml")
    # The job's cluster differs only in its name, so one run covers both.
    renamed = json.dumps(job["spec"]["cluster"]["spec"]).replace("bgp-dask-fit", "bgp-dask")
    assert json.loads(renamed) == cluster["spec"]
    names = [f"{resource['metadata']['name']}-scheduler" for resource in (cluster, job)]
    machine = Machine(tmp_path, lake, certificates, names)
    runner = job["spec"]["job"]["spec"]
    containers = [
        from_pod(cluster["spec"]["scheduler"]["spec"]),
        *(from_pod(cluster["spec"]["worker"]["spec"], worker_name=name) for name in "ab"),
        from_pod(documents("kubernetes/service.yaml")[0]["spec"]["template"]["spec"]),
        from_pod(runner, "initContainers"),
    ]
    with contextlib.ExitStack() as stack:
        *_, service, waiting = [stack.enter_context(machine.start(each)) for each in containers]
        waiting.output()
        printed = json.loads(stack.enter_context(machine.start(from_pod(runner))).output())
        assert_same_fit(printed, library_fit(flights_store, "arr_delay", seed=printed["seed"]))
        result = service.result(service.submit(source="tall.zarr", seed=2))
        assert_same_fit(result, library_fit(lake / "tall.zarr", seed=2))
        with httpx.Client(
            base_url=f"http://127.0.0.1:{machine.ports['8787']}", trust_env=False
        ) as web:
            assert web.get("/health").status_code == 200
            assert web.get("/json/identity.json").status_code == 404


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_the_slurm_script_with_its_jobs_run_here(lake, tmp_path):
    pytest.importorskip("dask_jobqueue")
    stand_ins = {
        "sbatch": 'setsid bash -c "$(cat "$1")" > /dev/null 2>&1 < /dev/null & echo $!',
        "scancel": 'kill -- "-$1"',
    }
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    command = [sys.executable, DEPLOY / "slurm.py", lake / "small.zarr", "--target=y", "--seed=1"]
    command += ["--jobs=2", "--cores=1", "--memory=2GiB", "--interface=lo"]
    settings = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "TMPDIR": tmp_path}
    with Process(tmp_path, command, settings) as script:
        assert_same_fit(json.loads(script.output()), library_fit(lake / "small.zarr", seed=1))
    assert not list(tmp_path.glob(".bgp-dask-keys-*"))


def test_workers_in_separate_network_namespaces(lake, tmp_path):
    probe = "unshare --user --map-root-user --net --pid --fork --mount-proc ip link add type veth"
    if not shutil.which("openssl") or subprocess.run(probe, shell=True, check=False).returncode:
        pytest.skip("needs openssl, iproute2 and leave to make namespaces")
    command = [DEPLOY / "namespaces.sh", lake / "tall.zarr", "--target=y", "--seed=1", "--json"]
    with Process(tmp_path, command, {"TMPDIR": tmp_path}) as script:
        assert_same_fit(json.loads(script.output()), library_fit(lake / "tall.zarr", seed=1))
    traffic = re.findall(r"received (\d+) bytes and sent (\d+)", script.stderr.read_text())
    assert len(traffic) == 2
    assert all(int(received) + int(sent) > 2**20 for received, sent in traffic)
