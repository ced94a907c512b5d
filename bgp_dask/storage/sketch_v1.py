"""Version 1 of a stored sketch's description. It is frozen: other keys need another version."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..formula.encoding import Encoding
from ..options import JsonObject
from ..sources.columns import Column
from ..sources.csv.options import merged_options
from .sketch_state import CheckpointProgress, SeededRun, SketchedFile, SketchState, SourceArguments

_STATE_KEYS = "intercept single_target missing n_rows n_dropped constants delta"
_ENCODING_KEYS = "drop_first source_columns named"
_COLUMN_KEYS = "name kind position levels"
_RUN_KEYS = "seed method segments segment_rows"
_SOURCE_KEYS = "A b weights features columns separate missing absent_chunks csv_options"
_FILE_KEYS = "names rows stamp samples source"
_PROGRESS_KEYS = "rows_done rows absent_chunks"


def encode(state: SketchState) -> JsonObject:
    """Return the JSON description of everything in a sketch but its values.

    Seeds are written as text, because JSON readers round long numbers.
    """
    return _written(state, _STATE_KEYS) | {
        "shift": state.shift.tolist(),
        "encoding": encode_encoding(state.encoding),
        "runs": [_written(run, _RUN_KEYS) | {"seed": str(run.seed)} for run in state.runs],
        "sources": [_written(source, _SOURCE_KEYS) for source in state.sources],
        "absorbed": [_written(part, _FILE_KEYS) for part in state.files],
        "unfinished": state.unfinished and _written(state.unfinished, _PROGRESS_KEYS),
    }


def decode(stored: JsonObject, values: Floats) -> SketchState:
    """Rebuild a sketch from its description and values. Raise ValueError if they do not match."""
    runs: list[JsonObject] = [
        _read(run, _RUN_KEYS) | {"seed": int(run["seed"])} for run in stored["runs"]
    ]
    sources = (SourceArguments(**_read(source, _SOURCE_KEYS)) for source in stored["sources"])
    progress = stored["unfinished"]
    state = SketchState(
        values=values,
        shift=np.array(stored["shift"], np.float64),
        encoding=decode_encoding(stored["encoding"]),
        runs=tuple(SeededRun(**run) for run in runs),
        sources=tuple(sources),
        files=tuple(SketchedFile(**_read(part, _FILE_KEYS)) for part in stored["absorbed"]),
        unfinished=progress and CheckpointProgress(**_read(progress, _PROGRESS_KEYS)),
        **_read(stored, _STATE_KEYS),
    )
    earlier = merged_options([source.csv_options for source in state.sources])
    state = replace(state, encoding=replace(state.encoding, csv_options=earlier))
    named = len(state.encoding.feature_names) + len(state.encoding.targets)
    if not named == len(state.shift) == values.shape[1] - state.intercept or not state.runs:
        raise ValueError("its names, shifts and values do not match")
    return state


def encode_encoding(encoding: Encoding) -> JsonObject:
    """Return an `Encoding` as JSON, without its CSV options."""
    return _written(encoding, _ENCODING_KEYS) | {
        "features": [_written(column, _COLUMN_KEYS) for column in encoding.features],
        "targets": [_written(column, _COLUMN_KEYS) for column in encoding.targets],
        "weights": encoding.weights and _written(encoding.weights, _COLUMN_KEYS),
    }


def decode_encoding(stored: JsonObject) -> Encoding:
    """Rebuild an `Encoding` from what `encode_encoding` returned."""

    def column(own: JsonObject) -> Column:
        return replace(Column(**_read(own, _COLUMN_KEYS)), levels=tuple(own["levels"]))

    return Encoding(
        features=tuple(map(column, stored["features"])),
        targets=tuple(map(column, stored["targets"])),
        weights=stored["weights"] and column(stored["weights"]),
        **_read(stored, _ENCODING_KEYS),
    )


def _written(record: object, keys: str) -> JsonObject:
    return {key: getattr(record, key) for key in keys.split()}


def _read(stored: JsonObject, keys: str) -> JsonObject:
    return {key: stored[key] for key in keys.split()}
