"""The `progress` option, and its progress bar on stderr."""

import contextlib
from collections.abc import Callable, Iterator

from ..errors import InputError


@contextlib.contextmanager
def progress_callback(progress: object) -> Iterator[Callable[[str, int, int], None] | None]:
    """Turn the `progress` option into a function of (stage, done, total), or None."""
    if callable(progress):
        yield progress
    elif progress is True:
        yield from _bar()
    elif progress is None or progress is False:
        yield None
    else:
        raise InputError(
            f"progress must be True, None or a function of (stage, done, total); got {progress!r}."
        )


def _bar() -> Iterator[Callable[[str, int, int], None]]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TaskID

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    stages: dict[str, TaskID] = {}

    def update(stage: str, done: int, total: int) -> None:
        if stage not in stages:
            bar.start()
            stages[stage] = bar.add_task(stage)
        bar.update(stages[stage], completed=done, total=total)

    try:
        yield update
    finally:
        if stages:
            bar.stop()
