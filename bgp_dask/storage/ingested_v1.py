"""Version 1 of an ingested store: a zarr group that `sources.zarr.groups` reads. It is frozen."""

import urllib.parse
from collections.abc import Sequence

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import BloscCodec

from ..io.places import Place
from ..options import JsonObject
from ..sources.columns import BOOLEAN, CATEGORY, NUMBER, TIMESTAMP, Column

_DTYPES = {NUMBER: "f8", TIMESTAMP: "f8", BOOLEAN: "f4", CATEGORY: "i2"}
_ATTRIBUTES: dict[str, JsonObject] = {
    BOOLEAN: {"bgp_kind": BOOLEAN},
    TIMESTAMP: {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"},
}
_DIMENSION = "bgp_row"


def _store(place: Place) -> Store:
    if place.is_local:
        return zarr.storage.LocalStore(place.url)
    return zarr.storage.FsspecStore.from_url(place.url, place.fresh_options)


def array_keys(columns: Sequence[Column]) -> list[str]:
    """Return a distinct array name for each column.

    It is the column's own name wherever zarr and every file system allow that.
    """
    keys, taken = [], {"zarr.json", _DIMENSION}
    for j, column in enumerate(columns):
        key = column.name
        is_plain = urllib.parse.quote(key, safe=" ") == key and key.strip("._ ") == key
        if not is_plain or not 0 < len(key) < 200 or key.lower() in taken:
            key = f"column {j}~"
        keys.append(key)
        taken |= {key.lower()}
    return keys


def create_array(place: Place, column: Column, rows: int, height: int) -> None:
    """Create the empty array for one column, with `rows` values in chunks of `height`."""
    levels = {"bgp_levels": list(column.levels)} if column.kind == CATEGORY else {}
    zarr.create_array(
        _store(place),
        shape=(rows,),
        chunks=(height,),
        dtype=_DTYPES[column.kind],
        fill_value=-1 if column.kind == CATEGORY else np.nan,
        compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
        dimension_names=[_DIMENSION],
        attributes={"bgp_name": column.name} | _ATTRIBUTES.get(column.kind, {}) | levels,
    )


def open_array(place: Place) -> zarr.Array:
    """Open a column's array for writing. Even a chunk of only missing values is then stored."""
    return zarr.open_array(_store(place), mode="r+").with_config({"write_empty_chunks": True})


def finish(place: Place, keys: list[str]) -> None:
    """Write the group's metadata, without which a partly written store cannot be fitted."""
    zarr.create_group(_store(place), attributes={"column_names": keys})
