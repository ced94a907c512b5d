"""Keeping a reader within bounds when it looks beside the path that it was given.

It looks for a table's log above a file, and for coordinates next to an array.
"""

import contextlib
from collections.abc import Callable, Iterator

from ..errors import InputError
from .places import Place

_checks: list[Callable[[str], None]] = []
"""For the whole process, as sources are opened on many threads."""


@contextlib.contextmanager
def bounded_by(check: Callable[[str], None]) -> Iterator[None]:
    """`check` raises an InputError for a path or URL that must not be opened."""
    _checks.append(check)
    try:
        yield
    finally:
        _checks.remove(check)


def is_bounded() -> bool:
    return bool(_checks)


def is_within_bounds(place: Place) -> bool:
    try:
        for check in _checks:
            check(place.url)
    except InputError:
        return False
    return True
