"""Resolving the paths in a request, and refusing those that leave the roots."""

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

_MAX_FILES_CHECKED_AT_SUBMISSION = 2000
"""Checking more files would refuse more bad requests at once, but slow the answer to good ones."""
_PATHS = ("source", "sketch", "fit", "out", "save")
_MAYBE_PATHS = (*_PATHS, "target", "weights")
"""The fields that always hold a path, and those that hold either a path or a column's name."""


def check_paths_quickly(request: JsonObject, roots: Roots) -> None:
    """Refuse the bad paths that can be found with no network and in little time.

    `with_checked_paths` checks the roots again, in full, when the work starts.
    """
    roots.require_no_links_out(
        _located(request, _path_fields(request), roots), _MAX_FILES_CHECKED_AT_SUBMISSION
    )
    for location in _located(request, ("source", "sketch", "fit", "under"), roots):
        if _is_surely_absent(location):
            raise InputError(
                f"There is nothing at {location}. Relative paths start at {roots.names[0]}."
            )


@contextlib.contextmanager
def in_first_root(roots: Roots) -> Iterator[None]:
    """Work in the first root, or in an empty folder if that root is a URL.

    Only the library knows whether "y" is a column or a path. As a path, it must start there.
    """
    if not is_url(roots.names[0]):
        with contextlib.chdir(roots.names[0]):
            yield
    else:
        with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
            yield


def with_checked_paths(request: JsonObject, roots: Roots) -> JsonObject:
    """Check a request's paths, and return it with whatever is surely a path made absolute."""
    roots.require_no_links_out(_located(request, _path_fields(request), roots))
    changes: JsonObject = {}
    for key in request.keys() & set(_path_fields(request)):
        located = _located(request, [key], roots)
        if isinstance(request[key], dict):
            changes[key] = dict(zip(request[key], located, strict=True))
        elif key in _PATHS or all(map(_is_stored_object, as_list(request[key]), located)):
            changes[key] = located[0] if isinstance(request[key], str) else located
    return request | changes


def _path_fields(request: JsonObject) -> Sequence[str]:
    """Return the fields that may hold a path. With a formula, weights are an expression."""
    return _PATHS if "formula" in request else _MAYBE_PATHS


def _located(request: JsonObject, keys: Sequence[str], roots: Roots) -> list[str]:
    return [roots.locate(text) for key in keys for text in as_list(request.get(key))]


def as_list(value: str | list[str] | dict[str, str] | None) -> list[str]:
    """Return the strings in a field that holds one, a list, a mapping of names to them, or none."""
    if isinstance(value, dict):
        return [*value.values()]
    return [value] if isinstance(value, str) else value or []


def _is_surely_absent(location: str) -> bool:
    if is_url(location) or glob.has_magic(location) or os.path.exists(location):
        return False
    return not any(map(os.path.isfile, Path(location).parents))  # as in data.zip/array


def _is_stored_object(name: str, location: str) -> bool:
    """Return whether a name that could be a column's is the path of data in an object store."""
    if not is_url(location) or not {"/", "."} & set(name):
        return False
    with (place := Place.of(location, None)).explained(name, opening=True):
        return bool(place.ask("glob"))
