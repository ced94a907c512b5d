"""Signals, warnings and exit codes."""

import contextlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from ..errors import BGPError, InputError
from ..report.layout import printable

_FAILED, _BAD_INPUT = 1, 2
_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class _Stopped(SystemExit):
    """Unwinds like Ctrl-C, but past typer's own handling of it."""


@contextlib.contextmanager
def reported_failures() -> Iterator[None]:
    """One line on stderr and an exit code, in place of a traceback."""
    for number in _STOP_SIGNALS:
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:  # keep nohup
            signal.signal(number, _stop)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
    try:
        yield
    except _Stopped:
        _say("Stopped.")
        raise
    except Exception as error:
        if os.environ.get("BGP_DASK_DEBUG"):
            raise
        ours = isinstance(error, BGPError)
        _say(f"error: {error}" if ours else f"error: {error!r} (BGP_DASK_DEBUG=1 shows where)")
        sys.exit(_BAD_INPUT if isinstance(error, InputError) else _FAILED)


@contextlib.contextmanager
def stop_signals_deferred() -> Iterator[None]:
    """Let a step finish first. Processes started inside it never see the terminal's Ctrl-C, so
    they can be closed in order instead of each printing a traceback."""
    received: list[int] = []
    handlers = {n: signal.signal(n, lambda n, _: received.append(n)) for n in _STOP_SIGNALS}
    mask = getattr(signal, "pthread_sigmask", lambda *_: None)
    mask(getattr(signal, "SIG_BLOCK", None), [signal.SIGINT])
    try:
        yield
    finally:
        mask(getattr(signal, "SIG_UNBLOCK", None), [signal.SIGINT])
        for number, handler in handlers.items():
            signal.signal(number, handler)
    for number in received:
        signal.raise_signal(number)


def _stop(number: int, _: Any) -> None:
    for each in _STOP_SIGNALS:  # a second signal must not cut the clean-up short
        signal.signal(each, signal.SIG_IGN)
    raise _Stopped(128 + number)


def _say(message: str) -> None:
    print(printable(message), file=sys.stderr)
