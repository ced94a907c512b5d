"""What messages call the data: A and b in Python, but SOURCE and --target on the command line."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple


class DataLabels(NamedTuple):
    """The words by which messages refer to the source, the target and the weights."""

    source: str
    target: str
    weights: str


_IN_PYTHON = DataLabels("A", "b", "weights")
_labels = ContextVar("labels", default=_IN_PYTHON)


def labels() -> DataLabels:
    """Return the labels of the front door that is in use."""
    return _labels.get()


@contextlib.contextmanager
def labelled(source: str, target: str, weights: str) -> Iterator[None]:
    """Make messages use these labels within the block, in place of Python's A, b and weights."""
    token = _labels.set(DataLabels(source, target, weights))
    try:
        yield
    finally:
        _labels.reset(token)
