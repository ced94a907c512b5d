"""Predictions as a folder of Parquet files, whose names sort in the order of the rows."""

import io
import json
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..io.drafts import Draft
from ..options import JsonObject
from .predictions import RECORD, Layout, Scored, Written

_ROW_GROUP_BYTES = 8 * 2**20
"""The size at which a row group is written. Larger ones read faster, but take more memory."""


class ParquetLayout(Layout):
    """A writer of predictions as a folder that has a Parquet file for each task."""

    seal = "schema.parquet"  # it has no rows; some readers refuse a folder with any other suffix

    @property
    def _schema(self) -> pa.Schema:
        return pa.schema({**self.kept, **dict.fromkeys(self.predicted, pa.float64())})

    def write(self, draft: Draft, part: int, span: range, rows: Iterator[Scored]) -> Written:
        key, schema = f"part-{part:06}.parquet", self._schema
        texts = [f.name for f in schema if f.type in (pa.string(), pa.large_string())]
        with (
            draft.opened(key) as file,
            pq.ParquetWriter(
                file, schema, use_dictionary=texts, write_page_checksum=True
            ) as writer,
        ):
            for group in _row_groups(schema, rows):
                writer.write_table(group, len(group))
        return Written([key])

    def closing(self, with_nulls: frozenset[str], record: JsonObject) -> dict[str, bytes]:
        schema, file = self._schema.with_metadata({RECORD: json.dumps(record)}), io.BytesIO()
        pq.ParquetWriter(file, schema).close()
        return {self.seal: file.getvalue()}

    @staticmethod
    def record_in(seal: bytes) -> JsonObject:
        return dict(json.loads(pq.read_schema(io.BytesIO(seal)).metadata[RECORD.encode()]))


def _row_groups(schema: pa.Schema, rows: Iterator[Scored]) -> Iterator[pa.Table]:
    waiting, size = [], 0
    for predictions, kept in rows:
        columns = [pa.array(each, from_pandas=True) for each in np.ascontiguousarray(predictions.T)]
        waiting.append(pa.table([*kept, *columns], schema=schema))
        if (size := size + waiting[-1].nbytes) >= _ROW_GROUP_BYTES:
            yield pa.concat_tables(waiting)
            waiting, size = [], 0
    if waiting:
        yield pa.concat_tables(waiting)
