"""Keeping what is written out of what is read."""

import fnmatch
import os
from typing import Any

import zarr

from ..errors import InputError
from .listing import is_path
from .places import Place
from .zarr_nodes import Node


def require_outside(out: Place, source: Any, storage_options: dict[str, Any] | None) -> None:
    """Refuse an output that is, lies in or holds an input, or that an input's glob would match."""
    for each in source if isinstance(source, list | tuple) else [source]:
        if is_path(each):
            place = Place.of(each, storage_options)
        elif isinstance(each, zarr.Array | zarr.Group):
            place = Node.of_object("The input", each).place
        else:
            continue
        written, read = _steps(out), _steps(place)
        if all(map(_matches, written, read)):
            raise InputError(
                f"The output {out} overlaps the input {place}, which writing it would change. "
                "Choose a path outside the input."
            )


def _steps(place: Place) -> list[str]:
    if place.is_local:
        return os.path.realpath(place.url).split(os.sep)
    with place.explained("the data", opening=True):
        file_system, path = place.file_system()
    return [type(file_system).__name__, *path.strip("/").split("/")]


def _matches(step: str, pattern: str) -> bool:
    return step == pattern or fnmatch.fnmatchcase(step, pattern)
