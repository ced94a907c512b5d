"""Recording which rows of which files went into a sketch, so that they can be recognised later."""

import hashlib
import itertools
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ...data.design import Design
from ...data.frames import Frame, Window
from ...data.rows import RowEncoder
from ...data.selections import EncodedSelection, Selection
from ...engine.local import LocalRunner
from ...engine.reduction import add_layer
from ...engine.runner import Tasks
from ...io.listing import is_path
from ...io.places import Place
from ...options import DataOptions, JsonObject
from ...sources.base import ReadLog
from ...sources.csv.options import stated
from ...sources.registry import in_driver_memory
from ...storage.sketch_state import Absorbed, Origin
from .recognising import with_contents

SAMPLE_ROWS = 64
# Sampling decodes whole chunks. Files have a stamp as well, and only the last few ever grow.
_MAX_SAMPLED_FILES, _MAX_STARTED_FILES = 4, 16
_MIN_DISTINCT_ROWS = 16


def origin_of(design: Design, A: object, b: object, data: DataOptions) -> JsonObject:
    """The fields of a new state that let it follow its source."""
    source = source_of(design, A, b, data)
    return {"sources": (source,), "absorbed": absorbed_from(design, 0)} if source else {}


def source_of(design: Design, A: object, b: object, data: DataOptions) -> Origin | None:
    """None if some of the data has no path."""
    encoder, encoding = design.encoder, design.encoding
    if not all(part.name for source in design.sources for part in source.parts):
        return None

    def paths(value: object, place: int) -> list[str]:
        given = value if isinstance(value, list | tuple) else [getattr(value, "table_uri", value)]
        if all(map(is_path, given)):
            return [str(Place.of(path, None)) for path in given]
        return [part.name for part in design.sources[place].parts]

    def role(value: object, selection: Selection, names: list[str]) -> str | list[str]:
        found = paths(value, selection.input) if selection.input else names
        return found[0] if len(found) == 1 else found

    if in_driver_memory(A) or any(source.arrays for source in design.sources):
        return None
    weights = encoder.weights and encoding.weights
    return Origin(
        A=paths(A, 0),
        b=role(b, encoder.parts[1], [column.name for column in encoding.targets]),
        weights=role(data.weights, encoder.weights, [weights.name])
        if encoder.weights and weights
        else None,
        features=[column.name for column in encoding.features],
        columns=encoding.source_columns,
        separate=len(design.sources) > 1,
        missing=data.missing,
        absent_chunks=data.absent_chunks,
        csv_options=stated(data.csv_options),
    )


def extents(design: Design) -> list[tuple[int, Absorbed]]:
    """What a sketch of all the opened parts absorbs, each with its first row, as yet unsampled."""
    parts = design.parts
    if len(design.sources) > 1:
        stamps = [part.stamp for source in design.sources for part in source.parts]
        stamp = hashlib.sha256(" ".join(stamps).encode()).hexdigest()[:16] if all(stamps) else ""
        names = [part.name for part in parts]
        return [(0, Absorbed(names, sum(part.rows for part in parts), stamp, [], None))]
    starts = itertools.accumulate((part.rows for part in parts), initial=0)
    return [
        (start, Absorbed([part.name], part.rows, part.stamp, [], None))
        for start, part in zip(starts, parts, strict=False)
    ]


def absorbed_from(design: Design, source: int | None) -> tuple[Absorbed, ...]:
    found, wanted = extents(design), []
    for i, (_, part) in enumerate(found):
        count = min(SAMPLE_ROWS, part.rows)
        firsts = {0} if _is_among_last(_MAX_STARTED_FILES, i, found) else set()
        if _is_among_last(_MAX_SAMPLED_FILES, i, found):
            firsts |= {(part.rows - count) // 2, part.rows - count}
        wanted.append([(first, count) for first in sorted(firsts)])
    stretches = [
        (start + first, count)
        for (start, _), own in zip(found, wanted, strict=True)
        for first, count in own
    ]
    samples, parts = iter(digests(design, stretches)), []
    for i, ((_, part), own) in enumerate(zip(found, wanted, strict=True)):
        taken = [(*each, next(samples)) for each in own]
        start = "".join(sample.digest for *_, sample in taken[:1] if sample.is_varied)
        is_kept = _is_among_last(_MAX_SAMPLED_FILES, i, found)
        kept = [[first, rows, sample.digest] for first, rows, sample in taken if is_kept]
        parts.append(replace(part, samples=kept, source=source, start=start))
    return with_contents(parts, design.options.storage_options)


def _is_among_last(count: int, i: int, found: Sequence[tuple[int, Absorbed]]) -> bool:
    """A store, which has no stamp, always is."""
    part = found[i][1]
    return bool(part.rows) and (not part.stamp or i >= len(found) - count)


class Sample(NamedTuple):
    digest: str
    is_varied: bool
    """Whether no other data would have these rows by chance."""


def digests(design: Design, stretches: Sequence[tuple[int, int]]) -> list[Sample]:
    """Of each (first row, rows) of the opened parts. They are read here, as they are so short."""
    if not stretches:
        return []
    tasks: Tasks = {}
    calls = (
        (
            _digest,
            design.encoder,
            *(each.window(range(first, first + rows)) for each in design.inputs),
        )
        for first, rows in stretches
    )
    add_layer(tasks, "sampling", calls)
    return LocalRunner(None).compute(tasks, [])


def _digest(encoder: RowEncoder, *windows: Window) -> Sample:
    """It depends on the values alone: not on their pieces, nor on which levels are known."""
    selections = encoder.selections
    numbers, labels = ([hashlib.sha256() for _ in selections] for _ in range(2))
    distinct: list[set[bytes]] = [set() for _ in selections]
    for index, window in enumerate(windows):
        for piece in window.pieces(ReadLog()):
            for selection, of_numbers, of_labels, seen in zip(
                selections, numbers, labels, distinct, strict=True
            ):
                if selection.input == index:
                    values = selection.numbers([piece] * len(windows))
                    of_numbers.update(
                        np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes()
                    )
                    seen.update(row.tobytes() for row in values)
                    for row in _own_labels(selection, piece):
                        of_labels.update(json.dumps(row).encode())
    digest = hashlib.sha256(b"".join(each.digest() for each in numbers + labels)).hexdigest()[:16]
    # Varied features alone may be a grid, with targets that start at rest.
    varied = max(map(len, distinct)) >= _MIN_DISTINCT_ROWS and len(distinct[1]) > 1
    return Sample(digest, varied)


def _own_labels(selection: Selection, piece: np.ndarray | Frame) -> list[tuple[str | None, ...]]:
    columns = []
    for index, _, _ in selection.categories if isinstance(selection, EncodedSelection) else ():
        labels = cast(Frame, piece).labels_of(index)
        columns.append([labels.texts[code] if code >= 0 else None for code in labels.codes])
    return list(zip(*columns, strict=True))
