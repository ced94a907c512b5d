"""From a request's names for data to the arguments of the library, all inside the roots."""

import os
from typing import Any

import fsspec

from ..errors import InputError
from .roots import Roots, is_url

_FILES_SEEN_AT_SUBMISSION = 2000


def check_quickly(request: dict[str, Any], roots: Roots) -> None:
    """The refusals that need no network and little time. `confined` repeats them in full."""
    roots.inspect(_all_read(request, roots), _FILES_SEEN_AT_SUBMISSION)
    for source in _located(request.get("source"), roots):
        if not is_url(source) and not any(roots.matches(source)):
            raise InputError(
                f"There is nothing at {source}. Relative paths start at {roots.names[0]}."
            )


def confined(request: dict[str, Any], roots: Roots, empty_folder: str) -> dict[str, Any]:
    """The request, with absolute sources. Changes the working directory."""
    roots.inspect(_all_read(request, roots))
    # Only the library knows whether "y" is a column or a path. As a path, it starts here.
    os.chdir(empty_folder if is_url(roots.names[0]) else roots.names[0])
    sources = _located(request["source"], roots)
    changes = {"source": sources[0] if isinstance(request["source"], str) else sources}
    for key in ("target", "weights"):
        if isinstance(name := request.get(key), str) and _is_stored_object(name, roots):
            changes[key] = roots.locate(name)
    return request | changes


def _all_read(request: dict[str, Any], roots: Roots) -> list[str]:
    keys = ("source", "target", "weights")
    return [location for key in keys for location in _located(request.get(key), roots)]


def _located(value: str | list[str] | None, roots: Roots) -> list[str]:
    return [roots.locate(text) for text in ([value] if isinstance(value, str) else value or [])]


def _is_stored_object(name: str, roots: Roots) -> bool:
    location = roots.locate(name)
    if not is_url(location) or not {"/", "."} & set(name):
        return False
    file_system, path = fsspec.url_to_fs(location)
    return bool(file_system.exists(path))
