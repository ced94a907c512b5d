"""Child processes: starting them, waiting for them and killing them."""

import contextlib
import functools
import multiprocessing
import multiprocessing.forkserver
import os
import runpy
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

import psutil
import pytest

REPOSITORY = Path(__file__).parents[2]

_WRITING_EVENTS = (
    "os.mkdir",
    "os.rename",
    "os.link",
    "os.remove",
    "os.rmdir",
    "fcntl.flock",
    "open",
)


def wait_until(condition, seconds=180):
    """Poll until the condition holds, and return its value. The limit only ends a hang."""
    start = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - start
        assert waited < seconds, "gave up waiting"
        time.sleep(min(0.02 + waited / 10, 0.1))  # polling takes a core from what it waits for
    return result


@functools.cache
def fork_server():
    """Return a context whose processes are forked from one that has already loaded the package.

    They start in milliseconds, where a new interpreter spends seconds on its imports.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([f"{__package__}.preloaded"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", environment_with({})["PYTHONPATH"])
        multiprocessing.forkserver.ensure_running()
    return context


def forked_python(*arguments, cwd=None, env=None):
    """Run `python -m module ...` or `python script ...` in a process from the fork server.

    It returns as `subprocess.run` does, and kills whatever the process leaves running. Libraries
    are loaded before `env` applies, so they do not see the settings that they read at import.
    """
    arguments, cwd, env = [*map(str, arguments)], cwd or os.getcwd(), dict(env or os.environ)
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        child = fork_server().Process(target=_run_as_main, args=(arguments, cwd, env, outputs))
        child.start()
        try:
            child.join()
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
        printed = [path.read_text() for path in outputs]
    return subprocess.CompletedProcess(arguments, child.exitcode, *printed)


def _run_as_main(arguments, cwd, environment, outputs):
    os.setsid()
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = arguments
        runpy.run_path(os.path.abspath(arguments[0]), run_name="__main__")


def bgp_dask(*arguments, cwd=None):
    """Run the command in a process from the fork server."""
    return forked_python("-m", "bgp_dask", *arguments, cwd=cwd)


def bgp_dask_afresh(*arguments, **options):
    """Run the command in a new interpreter, for tests of how it starts, imports and exits."""
    command = [sys.executable, "-m", "bgp_dask", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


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


def in_child(work):
    """The exit code of a forked copy of this process that does the work."""
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join()
    return child.exitcode


def killed_at(step, path, work):
    """Whether SIGKILL, just before the step-th system call on the path, cut the work short."""

    def doomed():
        calls = iter(range(1, 10**6))

        def count(event, arguments):
            if (
                event in _WRITING_EVENTS
                and (event != "open" or str(path) in str(arguments[0]))
                and next(calls) == step
            ):
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(count)
        work()

    code = in_child(doomed)
    assert code in (0, -signal.SIGKILL)
    return bool(code)
