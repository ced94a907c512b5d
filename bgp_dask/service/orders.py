"""Handing one piece of work to a child, and hearing how it goes."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ..options import JsonObject
from .children import Child
from .cluster import Scheduler
from .limits import MAX_WARNINGS
from .roots import Roots

_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Order:
    action: str
    request: JsonObject
    roots: Roots
    most_sketch_bytes: int
    scheduler: Scheduler | None
    repeated: bool = False
    """Whether an earlier attempt may have done some of the work, or all of it."""
    job: str = ""
    """Its id, which every attempt shares."""


@dataclass
class Outcome:
    """Filled in as the work goes. With neither result nor error at the end, it was cut short."""

    progress: JsonObject = field(default_factory=lambda: {"stage": "opening the source"})
    warnings: list[str] = field(default_factory=list)
    result: JsonObject | None = None
    error: str | None = None
    bad_input: bool = False


def carry_out(order: Order, outcome: Outcome, still_wanted: Callable[[], bool]) -> None:
    """Returns once the child has gone. The scheduler drops the tasks of a client that has gone."""
    child = Child("work", order)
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
