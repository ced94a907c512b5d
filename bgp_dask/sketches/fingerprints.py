"""Recording which rows of which files went into a sketch, so that they can be recognised later."""

import hashlib
import itertools
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..engine.local import LocalRunner
from ..engine.reduction import add_layer
from ..engine.runner import Tasks
from ..sources import Design
from ..sources.frames import EncodedSelection
from ..sources.listing import is_path
from ..sources.matrix import Window
from ..sources.opening import in_driver_memory
from ..sources.places import Place
from ..sources.rows import Recipe, Selection
from ..store import Absorbed, Source

SAMPLE_ROWS = 64
# Sampling decodes whole chunks. Files have a stamp as well, and only the last few ever grow.
_MOST_SAMPLED_FILES = 4


def origin_of(design: Design, A: Any, b: Any, data: dict[str, Any]) -> dict[str, Any]:
    """The fields of a new record that let it follow its source."""
    source = source_of(design, A, b, data)
    return {"sources": (source,), "absorbed": absorbed_from(design, 0)} if source else {}


def source_of(design: Design, A: Any, b: Any, data: dict[str, Any]) -> Source | None:
    """None if some of the data has no path."""
    recipe, encoding = design.recipe, design.encoding
    if not all(part.name for matrix in design.matrices for part in matrix.parts):
        return None

    def paths(value: Any, matrix: int) -> list[str]:
        given = value if isinstance(value, list | tuple) else [value]
        if all(map(is_path, given)):
            return [str(Place.of(path, None)) for path in given]
        return [part.name for part in design.matrices[matrix].parts]

    def role(value: Any, selection: Selection, names: list[str]) -> str | list[str]:
        found = paths(value, selection.matrix) if selection.matrix else names
        return found[0] if len(found) == 1 else found

    if in_driver_memory(A) or any(matrix.arrays for matrix in design.matrices):
        return None
    weights = recipe.weights and encoding.weights
    return Source(
        A=paths(A, 0),
        b=role(b, recipe.parts[1], list(design.target_names)),
        weights=role(data["weights"], recipe.weights, [weights.name])
        if recipe.weights and weights
        else None,
        features=[column.name for column in encoding.features],
        columns=encoding.source_columns,
        separate=len(design.matrices) > 1,
        missing=data["missing"],
        absent_chunks=data["absent_chunks"],
        csv_options=data.get("csv_options"),
    )


def extents(design: Design) -> list[tuple[int, Absorbed]]:
    """What a sketch of all the opened parts absorbs, each with its first row, as yet unsampled."""
    parts = design.parts
    if len(design.matrices) > 1:
        stamps = [part.stamp for matrix in design.matrices for part in matrix.parts]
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
        sampled = part.rows and (not part.stamp or i >= len(found) - _MOST_SAMPLED_FILES)
        count = min(SAMPLE_ROWS, part.rows)
        firsts = sorted({0, (part.rows - count) // 2, part.rows - count}) if sampled else []
        wanted.append([(first, count) for first in firsts])
    stretches = [
        (start + first, count)
        for (start, _), own in zip(found, wanted, strict=True)
        for first, count in own
    ]
    sums = iter(digests(design, stretches))
    return tuple(
        Absorbed(part.names, part.rows, part.stamp, [[*each, next(sums)] for each in own], source)
        for (_, part), own in zip(found, wanted, strict=True)
    )


def digests(design: Design, stretches: Sequence[tuple[int, int]]) -> list[str]:
    """Of each (first row, rows) of the opened parts. They are read here, as they are so short."""
    if not stretches:
        return []
    tasks: Tasks = {}
    calls = (
        (
            _digest,
            design.recipe,
            *(matrix.window(first, first + rows) for matrix in design.matrices),
        )
        for first, rows in stretches
    )
    add_layer(tasks, "sampling", calls)
    return LocalRunner(None).compute(tasks, [])


def _digest(recipe: Recipe, *windows: Window) -> str:
    """It depends on the values alone: not on their pieces, nor on which levels are known."""
    selections = recipe.selections
    numbers, labels = ([hashlib.sha256() for _ in selections] for _ in range(2))
    for index, window in enumerate(windows):
        for piece in window.pieces(set()):
            for selection, of_numbers, of_labels in zip(selections, numbers, labels, strict=True):
                if selection.matrix == index:
                    values = own_numbers(selection, piece)
                    of_numbers.update(
                        np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes()
                    )
                    for row in _own_labels(selection, piece):
                        of_labels.update(json.dumps(row).encode())
    return hashlib.sha256(b"".join(each.digest() for each in numbers + labels)).hexdigest()[:16]


def own_numbers(selection: Selection, piece: Any) -> Any:
    values = selection.take([piece] * (selection.matrix + 1))
    return values[:, selection.places] if isinstance(selection, EncodedSelection) else values


def _own_labels(selection: Selection, frame: Any) -> list[tuple[str | None, ...]]:
    columns = []
    for index, _, _ in selection.categories if isinstance(selection, EncodedSelection) else ():
        labels = frame.chunk.columns[index][frame.start : frame.stop]
        columns.append([labels.texts[code] if code >= 0 else None for code in labels.codes])
    return list(zip(*columns, strict=True))
