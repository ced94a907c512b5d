"""Predictions as a folder of Parquet files, whose names sort in the order of the rows."""

import io
import json
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..io.drafts import Draft
from ..options import JsonObject
from .predictions import COUNTS_KEY, PredictedRows, PredictionWriter, WrittenFiles

_ROW_GROUP_BYTES = 8 * 2**20
"""The size at which a row group is written. Larger ones read faster, but take more memory."""


class ParquetPredictionWriter(PredictionWriter):
    """A writer of predictions as a folder that has a Parquet file for each task."""

    marker_file = "schema.parquet"
    """The marker is a Parquet file with no rows, as some readers refuse any other kind of file."""

    @property
    def _schema(self) -> pa.Schema:
        return pa.schema({**self.kept, **dict.fromkeys(self.predicted, pa.float64())})

    def write(
        self, draft: Draft, part: int, span: range, rows: Iterator[PredictedRows]
    ) -> WrittenFiles:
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
        return WrittenFiles([key])

    def metadata_files(self, with_nulls: frozenset[str], record: JsonObject) -> dict[str, bytes]:
        schema, file = self._schema.with_metadata({COUNTS_KEY: json.dumps(record)}), io.BytesIO()
        pq.ParquetWriter(file, schema).close()
        return {self.marker_file: file.getvalue()}

    @staticmethod
    def read_counts(marker: bytes) -> JsonObject:
        return dict(json.loads(pq.read_schema(io.BytesIO(marker)).metadata[COUNTS_KEY.encode()]))


def _row_groups(schema: pa.Schema, rows: Iterator[PredictedRows]) -> Iterator[pa.Table]:
    waiting, size = [], 0
    for predictions, kept in rows:
        columns = [pa.array(each, from_pandas=True) for each in np.ascontiguousarray(predictions.T)]
        waiting.append(pa.table([*kept, *columns], schema=schema))
        size += waiting[-1].nbytes
        if size >= _ROW_GROUP_BYTES:
            yield pa.concat_tables(waiting)
            waiting, size = [], 0
    if waiting:
        yield pa.concat_tables(waiting)
