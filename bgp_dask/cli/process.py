"""The command's handling of signals, warnings, errors and exit codes."""

import contextlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from ..errors import BGPError, InputError, PointedError, RunError
from ..report.layout import printable
from ..report.remedies import in_flags

_FAILED, _BAD_INPUT = 1, 2
_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class _Stopped(SystemExit):
    """The exit that a stop signal raises. Unlike KeyboardInterrupt, typer lets it pass."""


_stop_requests: list[_Stopped] = []


@contextlib.contextmanager
def reported_failures() -> Iterator[None]:
    """Turn a failure or a stop signal into a line on stderr and an exit code."""
    for number in _STOP_SIGNALS:
        # A signal that is ignored, as SIGHUP is under nohup, stays ignored.
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: _say(f"warning: {in_flags(message)}")
    try:
        yield
    except _Stopped:
        _say("Stopped.")
        raise
    except Exception as error:
        if _stop_requests:  # an import that is interrupted may raise something else in its place
            _say("Stopped.")
            raise _stop_requests[0] from None
        if os.environ.get("BGP_DASK_DEBUG"):
            raise
        if isinstance(error, MemoryError):
            error = RunError(
                "This process ran out of memory. Use fewer columns, threads (DASK_NUM_WORKERS) or "
                "sketch rows, or raise its limit (ulimit)."
            )
        if isinstance(error, BGPError):
            text = "error: " + in_flags(error)
        else:
            text = f"error: {error!r} (BGP_DASK_DEBUG=1 shows where)"
        for line in text.rsplit("\n", 2) if isinstance(error, PointedError) else [text]:
            _say(line)
        sys.exit(_BAD_INPUT if isinstance(error, InputError) else _FAILED)


@contextlib.contextmanager
def stop_signals_deferred() -> Iterator[None]:
    """Hold back stop signals until the block has finished.

    Processes started inside it never see the terminal's Ctrl-C, so they can be closed in order
    instead of each printing a traceback.
    """
    received: list[int] = []
    handlers = {n: signal.signal(n, lambda n, _: received.append(n)) for n in _STOP_SIGNALS}
    can_block = hasattr(signal, "pthread_sigmask")  # Windows cannot
    if can_block:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        if can_block:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        for number, handler in handlers.items():
            signal.signal(number, handler)
    for number in received:
        signal.raise_signal(number)


def _stop(number: int, _: Any) -> None:
    for each in _STOP_SIGNALS:  # a second signal must not cut the clean-up short
        signal.signal(each, signal.SIG_IGN)
    _stop_requests.append(_Stopped(128 + number))
    raise _stop_requests[0]


def _say(message: str) -> None:
    print(printable(message), file=sys.stderr)
