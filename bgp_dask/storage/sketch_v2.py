"""Version 2 of a stored sketch's description. It is frozen: other keys need another version.

It adds keys to version 1. They may be absent, as a finished sketch of version 1 stays in place
beside a checkpoint of version 2.
"""

from dataclasses import replace

from ..arrays import Floats
from ..options import JsonObject
from . import sketch_v1
from .sketch_state import ContentFingerprint, SketchState


def encode(state: SketchState) -> JsonObject:
    """Return version 1's description of a sketch, with the keys that version 2 adds."""
    stored = sketch_v1.encode(state)
    for entry, part in zip(stored["absorbed"], state.files, strict=True):
        entry |= {"content": part.content and list(part.content), "start": part.start}
    for entry, run in zip(stored["runs"], state.runs, strict=True):
        entry["identity"] = run.identity
    return stored | {"csv_options": state.encoding.csv_options}


def decode(stored: JsonObject, values: Floats) -> SketchState:
    """Rebuild a sketch from its description and values, with defaults for absent keys."""
    state = sketch_v1.decode(stored, values)
    files = tuple(
        replace(
            part,
            content=ContentFingerprint(*entry["content"]) if entry.get("content") else None,
            start=entry.get("start", ""),
        )
        for entry, part in zip(stored["absorbed"], state.files, strict=True)
    )
    runs = tuple(
        replace(run, identity=entry.get("identity", ""))
        for entry, run in zip(stored["runs"], state.runs, strict=True)
    )
    options = stored.get("csv_options", state.encoding.csv_options)
    encoding = replace(state.encoding, csv_options=options)
    return replace(state, files=files, runs=runs, encoding=encoding)
