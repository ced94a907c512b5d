"""Limits on what a reader may open when it looks beside the path that it was given.

A reader looks for a table's log above a file, and for coordinates next to an array.
"""

import contextlib
from collections.abc import Callable, Iterator

from ..errors import InputError
from .places import Place

_checks: list[Callable[[str], None]] = []
"""The checks in force. They apply to the whole process, as sources open on many threads."""


@contextlib.contextmanager
def restricted_by(check: Callable[[str], None]) -> Iterator[None]:
    """Apply `check` within this block. It raises InputError for a path or URL that is forbidden."""
    _checks.append(check)
    try:
        yield
    finally:
        _checks.remove(check)


def is_restricted() -> bool:
    """Return whether any check is in force."""
    return bool(_checks)


def may_open(place: Place) -> bool:
    """Return whether every check in force lets this place be opened."""
    try:
        for check in _checks:
            check(place.url)
    except InputError:
        return False
    return True
