"""What `bgp-dask serve` refuses to start with."""

import socket
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from bgp_dask import BGPError
from bgp_dask.cli.app import app


@pytest.fixture
def refusal(tmp_path, monkeypatch):
    """Its port is taken, so a service that passes every other check ends too."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    with socket.create_server(("127.0.0.1", 0)) as taken:

        def run(*flags):
            port = taken.getsockname()[1]
            flags = [flag.format(port=port, folder=tmp_path) for flag in flags]
            result = CliRunner().invoke(
                app, ["serve", f"--root={tmp_path}", f"--port={port}", *flags]
            )
            assert isinstance(result.exception, BGPError)
            assert isinstance(result.exception, ValueError)
            return str(result.exception)

        yield run


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Cannot listen on 127.0.0.1 port"),
        (["--root={folder}/absent"], "is not a folder"),
        (["--root="], "is not a folder"),
        (["--root=http://127.0.0.1:{port}/lake"], "object-store prefix"),
        (["--root=s3://key:secret@bucket"], "without credentials"),
        (["--root=s3://bucket/*"], "glob"),
        (["--scheduler=tcp://"], "looks like tls://host:8786"),
        (["--scheduler=tls://127.0.0.1:{port}"], "needs a certificate"),
    ],
)
def test_bad_flags(refusal, flags, message):
    assert message in refusal(*flags)


@pytest.mark.parametrize("token", ["", " \n", "pässword"])
def test_a_token_that_would_guard_nothing_or_never_match(refusal, monkeypatch, token):
    monkeypatch.setenv("BGP_DASK_TOKEN", token)
    assert "BGP_DASK_TOKEN must be" in refusal()


def test_a_missing_extra_is_named(refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert 'the extra "bgp-dask[service]"' in refusal()


def test_help_loads_no_extra():
    command = [sys.executable, "-X", "importtime", "-m", "bgp_dask", "serve", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"fastapi", "uvicorn", "prometheus_client", "dask"}
