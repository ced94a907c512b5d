"""Child processes that can be stopped at any moment, and never outlive the service.

Work in the server's own threads would hold the GIL against status requests, could not be
interrupted, and would take the server along if it ran out of memory.
"""

import contextlib
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from importlib import import_module
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from typing import Any

Send = Callable[[object], None]

_GRACE_SECONDS = 10
"""A child that is told to stop has this long to clean up. A stuck one delays us for as long."""

_context: Any
if "forkserver" in multiprocessing.get_all_start_methods():
    _context = multiprocessing.get_context("forkserver")
    _context.set_forkserver_preload([f"{__package__}.preloaded"])
else:
    _context = multiprocessing.get_context("spawn")
# Starting a process polls all the others, and two threads must not poll the same one.
_polling = threading.Lock()


class ChildProcess:
    """A process that runs `main(send, *arguments)` of one module of the service.

    The module is given by name, so that only the child loads it.
    """

    def __init__(self, module: str, *arguments: object) -> None:
        self._pipe, theirs = _context.Pipe(duplex=False)
        self._process = _context.Process(target=_run, args=(module, theirs, arguments))
        with theirs, _polling, _sigint_blocked():
            self._process.start()

    def receive(self, seconds: float) -> Any:
        """Return the next message, or None if none came in time. Raise EOFError at the end."""
        try:
            return self._pipe.recv() if self._pipe.poll(seconds) else None
        except OSError as error:  # it died in the middle of a message
            raise EOFError from error

    def stop(self) -> None:
        """End the process, and kill it if it has not ended after a grace period."""
        for end in (self._process.terminate, self._process.kill):
            with _polling:
                if self._process.is_alive():
                    end()
            wait([self._process.sentinel], _GRACE_SECONDS)
        self._pipe.close()


@contextlib.contextmanager
def _sigint_blocked() -> Iterator[None]:
    """Block Ctrl-C. A new process inherits that, and so prints no traceback as it imports."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting the tracker later would unblock SIGINT
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _run(module: str, pipe: Connection, arguments: tuple[object, ...]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the server answers Ctrl-C, and stops us in order
    signal.signal(signal.SIGTERM, _raise_system_exit)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    sending = threading.Lock()

    def send(message: object) -> None:
        with sending, contextlib.suppress(BrokenPipeError):
            pipe.send(message)

    with contextlib.suppress(SystemExit):
        import_module(f".{module}", __package__).main(send, *arguments)
    os._exit(0)  # without waiting for the threads of a library that was interrupted


def _raise_system_exit(*_: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise SystemExit


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_GRACE_SECONDS)
    os._exit(1)
