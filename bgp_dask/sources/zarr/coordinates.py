"""Checksums of a stored dimension's coordinate, which is the array that has the same name."""

import contextlib
import posixpath
from dataclasses import replace

import zarr

from ...io.access import may_open
from ...io.places import Place
from ..chunks import kind_of_dtype
from ..columns import CATEGORY, TIMESTAMP
from ..grids import unnamed_dimension
from ..indexes import Checksum, Index
from .arrays import read_rows
from .nodes import OpenNode, ZarrNode
from .variables import StoredVariable, band_length, sizes_of


def coordinate_of(opened: OpenNode, dimension: str, length: int) -> Index:
    """Return the checksum of a dimension's coordinate, or nothing if its shape does not fit."""
    array = opened.array(dimension)
    if sizes_of(array) != {dimension: length}:
        return {}
    variable, kind = StoredVariable.of(dimension, array, dimension), kind_of_dtype(array.dtype)
    is_time = kind == TIMESTAMP or variable.decoding.epoch is not None
    step = band_length(array, variable.sizes, grid=variable.sizes)
    pieces = read_rows(array, None, step, [range(length)])
    decoded = (variable.decoded(piece[:, 0], kind == CATEGORY) for piece in pieces)
    return {dimension: sum((Checksum.of(values, is_time) for values in decoded), Checksum())}


def has_named_rows(array: zarr.Array) -> bool:
    """Return whether the dimension of an array's rows has a name, and so may have a coordinate."""
    return next(iter(sizes_of(array))) != unnamed_dimension(0, array.ndim)


def index_beside(node: ZarrNode, array: zarr.Array) -> Index:
    """Return the checksum of the rows' coordinate for an array such as data.zarr/name."""
    dimension, length = next(iter(sizes_of(array).items()))
    if node.path:
        parent = replace(node, path=posixpath.dirname(node.path))
    else:
        parent = replace(node, place=Place(posixpath.dirname(node.place.url), node.place.options))
    is_alone = not node.path and (node.archive or node.store)
    if is_alone or "/" in dimension or "\\" in dimension or dimension.startswith("."):
        return {}
    if not node.path and not may_open(parent.place.child(dimension)):
        return {}
    # There may be no such array, or one in a calendar that cannot be decoded.
    with contextlib.suppress(ValueError), parent.opened(set(), opening=True) as opened:
        return coordinate_of(opened, dimension, length)
    return {}
