"""The files in deploy/, as local processes. Only paths, host names and ports are replaced."""

import json
import re
from dataclasses import dataclass

import yaml

from .processes import REPOSITORY, Process, free_port
from .service import TOKEN, Service

DEPLOY = REPOSITORY / "deploy"


@dataclass
class Container:
    command: list
    environment: dict
    mounts: dict
    """From a path in the container to the name of what is mounted there."""


def documents(name):
    return list(yaml.safe_load_all((DEPLOY / name).read_text()))


def image_default():
    text = (DEPLOY / "Dockerfile").read_text()
    settings = dict(pair.split("=") for pair in re.search(r"^ENV (.*)", text, re.M)[1].split())
    environment = {"DASK_TEMPORARY_DIRECTORY": settings["DASK_TEMPORARY_DIRECTORY"]}
    command = json.loads(re.search(r"^CMD (.*)", text, re.M)[1])
    mounts = {"/data": "lake", "/state": "state", "/scratch": "scratch"}
    return Container(command, environment, mounts)


def from_compose(name):
    service = documents("compose.yaml")[0]["services"][name]
    variables = {"BGP_DASK_TOKEN": TOKEN, "BGP_DASK_LAKE": "lake"}

    def filled(text):
        return re.sub(r"\$\{(\w+):\?[^}]*\}", lambda match: variables[match[1]], text)

    volumes = [filled(volume).split(":") for volume in service["volumes"]]
    mounts = {volume[1]: volume[0] for volume in volumes}
    mounts |= {f"/run/secrets/{file}": file for file in service["secrets"]}
    environment = {key: filled(value) for key, value in service["environment"].items()}
    return Container(service["command"], environment, mounts)


def from_pod(pod, part="containers", worker_name=""):
    (container,), (config,) = pod[part], documents("kubernetes/config.yaml")
    assert container["envFrom"] == [{"configMapRef": {"name": config["metadata"]["name"]}}]
    secrets = {variable["name"]: TOKEN for variable in container.get("env", [])}
    volumes, mounts = {volume["name"]: volume for volume in pod["volumes"]}, {}
    for mount in container["volumeMounts"]:
        volume, path = volumes[mount["name"]], mount["mountPath"]
        if "secret" in volume:
            mounts |= {f"{path}/{item['path']}": item["key"] for item in volume["secret"]["items"]}
        elif "emptyDir" in volume:
            mounts[path] = f"{worker_name}-{volume['name']}"
        else:
            mounts[path] = volume["persistentVolumeClaim"]["claimName"]
    command = [word.replace("$(DASK_WORKER_NAME)", worker_name) for word in container["command"]]
    return Container(command, config["data"] | secrets, mounts)


class Machine:
    """Stands in for the container engine. A container sees only the certificates it mounts."""

    def __init__(self, folder, lake, certificates, scheduler_names=("scheduler",)):
        self.folder, self._scheduler_names = folder, scheduler_names
        self.ports = {port: str(free_port()) for port in ("8786", "8787", "8700")}
        self.address = f"tls://127.0.0.1:{self.ports['8786']}"
        self._volumes = {"lake": lake} | {file.name: file for file in certificates.iterdir()}

    def start(self, container):
        command = [self._local(word, container) for word in container.command]
        environment = {"BGP_DASK_TOKEN": None} | {
            key: self._local(value, container) for key, value in container.environment.items()
        }
        assert not re.search(r"://(?!127\.0\.0\.1:)", " ".join(command)), "an unknown host"
        return (Service if "serve" in command else Process)(self.folder, command, environment)

    def _local(self, text, container):
        text = text.replace("0.0.0.0", "127.0.0.1")
        for name in self._scheduler_names:
            text = text.replace(f"//{name}:", "//127.0.0.1:")
        text = re.sub(r"\b(8786|8787|8700)\b", lambda match: self.ports[match[0]], text)
        for path, name in container.mounts.items():
            local = self._volumes.get(name, self.folder / name)
            text, found = re.subn(f"(?:^|(?<==)){re.escape(path)}", str(local), text)
            if found:
                break
        return text
