"""The unnamed first column in which pandas and R write the labels of rows."""

from dataclasses import replace

import pyarrow as pa
from pyarrow import csv

from ...io.compression import unpacked
from ...io.files import File
from ..arrow import arrow_values, kind_of_type
from ..columns import CATEGORY, TIMESTAMP
from ..indexes import Checksum, Index
from .dialect import Dialect


def row_names(file: File, dialect: Dialect, rows: int) -> Index:
    """Return the checksum of the first column, or nothing unless a plain read finds every row."""
    total = Checksum()
    with unpacked(file) as (stream, _):
        stream.seek(dialect.first_byte)
        try:
            for batch in csv.open_csv(
                stream,
                csv.ReadOptions(autogenerate_column_names=True, use_threads=False),
                csv.ParseOptions(delimiter=dialect.separator, newlines_in_values=True),
                csv.ConvertOptions(include_columns=["f0"]),
            ):
                kind = kind_of_type(batch[0].type)
                total += Checksum.of(arrow_values(batch[0], kind == CATEGORY), kind == TIMESTAMP)
        except (pa.ArrowException, ValueError):
            return {}
    # A CSV may spell the same labels differently, so only a change of order proves a mismatch.
    return {"#0": replace(total, may_differ=True)} if total.rows == rows else {}
