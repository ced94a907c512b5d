"""From a request's names for data to the arguments of the library, all inside the roots."""

import contextlib
import glob
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..errors import InputError
from ..io.places import Place
from ..options import JsonObject
from .roots import Roots, is_url

_FILES_SEEN_AT_SUBMISSION = 2000
_PATHS = ("source", "sketch", "fit", "out", "save")
_OPENED = (*_PATHS, "target", "weights")


def check_quickly(request: JsonObject, roots: Roots) -> None:
    """The refusals that need no network and little time. `confined` repeats them in full."""
    roots.inspect(_located(request, _opened(request), roots), _FILES_SEEN_AT_SUBMISSION)
    for location in _located(request, ("source", "sketch", "fit", "under"), roots):
        if _is_surely_absent(location):
            raise InputError(
                f"There is nothing at {location}. Relative paths start at {roots.names[0]}."
            )


@contextlib.contextmanager
def in_first_root(roots: Roots) -> Iterator[None]:
    """Only the library knows whether "y" is a column or a path. As a path, it must start here."""
    if not is_url(roots.names[0]):
        with contextlib.chdir(roots.names[0]):
            yield
    else:
        with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
            yield


def confined(request: JsonObject, roots: Roots) -> JsonObject:
    """The request, with whatever is surely a path made absolute."""
    roots.inspect(_located(request, _opened(request), roots))
    changes: JsonObject = {}
    for key in request.keys() & set(_opened(request)):
        located = _located(request, [key], roots)
        if isinstance(request[key], dict):
            changes[key] = dict(zip(request[key], located, strict=True))
        elif key in _PATHS or all(map(_is_stored_object, listed(request[key]), located)):
            changes[key] = located[0] if isinstance(request[key], str) else located
    return request | changes


def _opened(request: JsonObject) -> Sequence[str]:
    """Beside a formula, weights are an expression and never a path."""
    return _PATHS if "formula" in request else _OPENED


def _located(request: JsonObject, keys: Sequence[str], roots: Roots) -> list[str]:
    return [roots.locate(text) for key in keys for text in listed(request.get(key))]


def listed(value: str | list[str] | dict[str, str] | None) -> list[str]:
    if isinstance(value, dict):
        return [*value.values()]
    return [value] if isinstance(value, str) else value or []


def _is_surely_absent(location: str) -> bool:
    if is_url(location) or glob.has_magic(location) or os.path.exists(location):
        return False
    return not any(map(os.path.isfile, Path(location).parents))  # as in data.zip/array


def _is_stored_object(name: str, location: str) -> bool:
    if not is_url(location) or not {"/", "."} & set(name):
        return False
    with (place := Place.of(location, None)).explained(name, opening=True):
        return bool(place.ask("glob"))
