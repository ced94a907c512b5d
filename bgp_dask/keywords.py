"""The names under which the library, the command line and the service take their options."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

DATA = (
    "intercept",
    "weights",
    "features",
    "categorical",
    "missing",
    "storage_options",
    "csv_options",
    "absent_chunks",
)
SIZING = ("eps", "delta", "sketch_rows", "pool_size", "rule", "constants", "method")


def sizing_and_data(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    sizing, data = ({k: options[k] for k in names if k in options} for names in (SIZING, DATA))
    return sizing, data


class Names(NamedTuple):
    """What messages call the data."""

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
