"""The check that an output's path does not overlap any input's."""

import fnmatch
import os
from typing import TYPE_CHECKING, cast

import zarr

from ..errors import InputError
from ..io.listing import is_path
from ..io.places import Place
from ..options import JsonObject
from ..sources.zarr.nodes import ZarrNode

if TYPE_CHECKING:
    from deltalake import DeltaTable


def require_outside(out: Place, source: object, storage_options: JsonObject | None) -> None:
    """Refuse an output that is, lies in or holds an input, or that an input's glob would match."""
    for each in source if isinstance(source, list | tuple) else [source]:
        if is_path(each):
            place = Place.of(each, storage_options)
        elif isinstance(each, zarr.Array | zarr.Group):
            place = ZarrNode.of_object("The input", each).place
        elif hasattr(type(each), "table_uri"):
            place = Place.of(cast("DeltaTable", each).table_uri, storage_options)
        else:
            continue
        written, read = _components(out), _components(place)
        if all(map(_matches, written, read)) or _matches_recursive_glob(written, read):
            raise InputError(
                f"The output {out} overlaps the input {place}, which writing it would change. "
                "Choose a path outside the input."
            )


def _components(place: Place) -> list[str]:
    """Return a place's path as components, spelt so that two places can be compared."""
    if place.is_local:
        return os.path.realpath(place.url).split(os.sep)
    with place.explained("the data", opening=True):
        file_system, path = place.file_system()
    return [type(file_system).__name__, *path.strip("/").split("/")]


def _matches_recursive_glob(written: list[str], read: list[str]) -> bool:
    """Return whether a glob with **, which stands for any number of folders, reaches the output."""
    if "**" not in read:
        return False
    top = read.index("**")
    if not all(map(_matches, written, read[:top])):
        return False
    return any(_matches(component, read[-1]) for component in written[top:])


def _matches(component: str, pattern: str) -> bool:
    return component == pattern or fnmatch.fnmatchcase(component, pattern)
