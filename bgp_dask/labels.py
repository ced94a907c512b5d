"""What messages call the data, which differs between front doors."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple


class Names(NamedTuple):
    source: str
    target: str
    weights: str


_IN_PYTHON = Names("A", "b", "weights")
_labels = ContextVar("labels", default=_IN_PYTHON)


def labels() -> Names:
    return _labels.get()


@contextlib.contextmanager
def labelled(source: str, target: str, weights: str) -> Iterator[None]:
    """For a front door whose users never saw A and b."""
    token = _labels.set(Names(source, target, weights))
    try:
        yield
    finally:
        _labels.reset(token)
