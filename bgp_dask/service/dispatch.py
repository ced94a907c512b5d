"""Sending a piece of work to a child process, and collecting its messages."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ..options import JsonObject
from .child_process import ChildProcess
from .cluster import SchedulerInfo
from .limits import MAX_WARNINGS
from .roots import Roots

_POLL_SECONDS = 0.1
"""How often to ask whether the work is still wanted, which bounds the delay of a cancellation."""


@dataclass(frozen=True)
class WorkItem:
    """All that a child process needs to run one action on one request."""

    action: str
    request: JsonObject
    roots: Roots
    max_sketch_bytes: int
    scheduler: SchedulerInfo | None
    repeated: bool = False
    """Whether an earlier attempt may have done some of the work, or all of it."""
    job: str = ""
    """The job's id, which every attempt shares."""


@dataclass
class Outcome:
    """What a child has reported so far. Work that ends with no result or error was cut short."""

    progress: JsonObject = field(default_factory=lambda: {"stage": "opening the source"})
    warnings: list[str] = field(default_factory=list)
    result: JsonObject | None = None
    error: str | None = None
    bad_input: bool = False


def run_in_child_process(
    work: WorkItem, outcome: Outcome, still_wanted: Callable[[], bool]
) -> None:
    """Run the work and fill in `outcome`, until it ends or is no longer wanted.

    The child has gone when this returns, and the scheduler drops the tasks of a client that has
    gone.
    """
    child = ChildProcess("action_process", work)
    try:
        while still_wanted():
            match child.receive(_POLL_SECONDS):
                case ("progress", stage, done, total):
                    outcome.progress = {"stage": stage, "done": done, "total": total}
                case ("warning", text):
                    if text not in outcome.warnings and len(outcome.warnings) < MAX_WARNINGS:
                        outcome.warnings.append(text)
                case ("result", result):
                    outcome.result = result
                    return
                case ("error", text, bad_input):
                    outcome.error, outcome.bad_input = text, bad_input
                    return
    except EOFError:
        pass
    finally:
        child.stop()
