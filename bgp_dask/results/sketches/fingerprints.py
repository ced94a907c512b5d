"""Recording which rows of which files went into a sketch, so that they can be recognised later."""

import hashlib
import itertools
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...data.numbers import Numbers
from ...data.table import TableReader
from ...engine.local import LocalRunner
from ...engine.reduction import add_layer
from ...engine.runner import Tasks
from ...io.listing import is_path
from ...io.places import Place
from ...options import DataOptions, JsonObject
from ...sources.chunks import Labels
from ...sources.csv.options import storable_options
from ...sources.registry import in_driver_memory
from ...storage.sketch_state import SketchedFile, SourceArguments
from .new_rows import TARGETS, WEIGHTS, NewRows
from .recognising import with_fingerprints

SAMPLE_ROWS = 64
"""The consecutive rows that are hashed as one sample. Stored sketches hold such hashes."""
_MAX_SAMPLED_FILES = 4
"""Only the last files, which are the ones that grow, are sampled at their start, middle and end.

More would notice more edits, but each sample decodes a whole chunk.
"""
_MAX_FILES_WITH_START = 16
"""This many of the last files have their first rows hashed, to recognise them in another format."""
_MIN_DISTINCT_ROWS = 16
"""A sample needs this many distinct rows to identify its file. Fewer could match by chance."""


def origin_of(rows: NewRows, A: object, b: object, options: DataOptions) -> JsonObject:
    """Return the fields of a new `SketchState` by which `update` finds its source again."""
    source = source_of(rows, A, b, options)
    return {"sources": (source,), "files": file_records(rows, 0, options)} if source else {}


def source_of(rows: NewRows, A: object, b: object, options: DataOptions) -> SourceArguments | None:
    """Return the arguments that open these rows again, or None if some of them have no path."""
    sources, encoding = rows.data.table.sources, rows.spec.encoding
    has_paths = all(part.name for source in sources for part in source.parts)
    if not has_paths or in_driver_memory(A) or rows.data.table.dask_arrays:
        return None

    def paths(value: object, place: int) -> list[str]:
        given = value if isinstance(value, list | tuple) else [getattr(value, "table_uri", value)]
        if all(map(is_path, given)):
            return [str(Place.of(path, None)) for path in given]
        return [part.name for part in sources[place].parts]

    def argument(value: object, role: int, names: list[str]) -> str | list[str]:
        place = rows.input_of(role)
        found = names if place == 0 else paths(value, place)  # input 0 is A
        return found[0] if len(found) == 1 else found

    weights = encoding.weights
    return SourceArguments(
        A=paths(A, 0),
        b=argument(b, TARGETS, [column.name for column in encoding.targets]),
        weights=argument(options.weights, WEIGHTS, [weights.name]) if weights else None,
        features=[column.name for column in encoding.features],
        columns=encoding.source_columns,
        separate=len(sources) > 1,
        missing=options.missing,
        absent_chunks=options.absent_chunks,
        csv_options=storable_options(options.csv_options),
    )


def extents(rows: NewRows) -> list[tuple[int, SketchedFile]]:
    """Return the first row and the record of each opened part, as yet with no sampled rows.

    If the targets or the weights have files of their own, all the files are one part.
    """
    parts, sources = rows.parts, rows.data.table.sources
    if len(sources) > 1:
        stamps = [part.stamp for source in sources for part in source.parts]
        stamp = hashlib.sha256(" ".join(stamps).encode()).hexdigest()[:16] if all(stamps) else ""
        names = [part.name for part in parts]
        return [(0, SketchedFile(names, sum(part.rows for part in parts), stamp, [], None))]
    starts = itertools.accumulate((part.rows for part in parts), initial=0)
    return [
        (start, SketchedFile([part.name], part.rows, part.stamp, [], None))
        for start, part in zip(starts, parts, strict=False)
    ]


def file_records(
    rows: NewRows, source: int | None, options: DataOptions
) -> tuple[SketchedFile, ...]:
    """Return the record of each opened part, with the hashes of a few of its rows."""
    found, wanted = extents(rows), []
    for i, (_, part) in enumerate(found):
        count = min(SAMPLE_ROWS, part.rows)
        firsts = {0} if _is_among_last(_MAX_FILES_WITH_START, i, found) else set()
        if _is_among_last(_MAX_SAMPLED_FILES, i, found):
            firsts |= {(part.rows - count) // 2, part.rows - count}
        wanted.append([(first, count) for first in sorted(firsts)])
    stretches = [
        (start + first, count)
        for (start, _), own in zip(found, wanted, strict=True)
        for first, count in own
    ]
    samples, parts = iter(digests(rows, stretches)), []
    for i, ((_, part), own) in enumerate(zip(found, wanted, strict=True)):
        taken = [(*each, next(samples)) for each in own]
        first_sample = taken[0][2] if taken else None
        start = first_sample.digest if first_sample and first_sample.is_varied else ""
        is_kept = _is_among_last(_MAX_SAMPLED_FILES, i, found)
        kept = [[first, count, sample.digest] for first, count, sample in taken if is_kept]
        parts.append(replace(part, samples=kept, source=source, start=start))
    return with_fingerprints(parts, options.storage_options)


def _is_among_last(count: int, i: int, found: Sequence[tuple[int, SketchedFile]]) -> bool:
    """Return whether a part has rows and is among the last few. A store with no stamp always is."""
    part = found[i][1]
    return bool(part.rows) and (not part.stamp or i >= len(found) - count)


class Digest(NamedTuple):
    """The hash of a few consecutive rows."""

    digest: str
    is_varied: bool
    """Whether the rows differ so much that no other data would have them by chance."""


def digests(rows: NewRows, stretches: Sequence[tuple[int, int]]) -> list[Digest]:
    """Hash each stretch (first row, count). The rows are few, so they are read in this process."""
    if not stretches:
        return []
    table, tasks = replace(rows.data.table, spans=None, refuse_absent=False), Tasks()
    readers = (table.reader([range(first, first + count)]) for first, count in stretches)
    add_layer(tasks, "sampling", ((_digest, reader, rows.roles) for reader in readers))
    return LocalRunner(None).compute(tasks, [])


def _digest(reader: TableReader, roles: list[list[str]]) -> Digest:
    """Hash the values of each role. Stored sketches hold these hashes, so this is frozen."""
    of_numbers = [hashlib.sha256() for _ in roles]
    of_labels = [hashlib.sha256() for _ in roles]
    distinct: list[set[bytes]] = [set() for _ in roles]
    for stretch in reader.stretches(SAMPLE_ROWS):
        for i, names in enumerate(roles):
            columns = [stretch.columns[name] for name in names]
            values = Numbers(
                [c for c in columns if not isinstance(c, Labels)], stretch.rows
            ).matrix()
            # NaN has many bit patterns, which must all hash alike.
            of_numbers[i].update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
            distinct[i].update(row.tobytes() for row in values)
            labels = (column for column in columns if isinstance(column, Labels))
            texts = ([each.texts[c] if c >= 0 else None for c in each.codes] for each in labels)
            for row in zip(*texts, strict=True):
                of_labels[i].update(json.dumps(row).encode())
    digest = hashlib.sha256(b"".join(each.digest() for each in of_numbers + of_labels))
    # The targets must vary too: two files may share a grid of features and a constant start.
    varied = max(map(len, distinct)) >= _MIN_DISTINCT_ROWS and len(distinct[TARGETS]) > 1
    return Digest(digest.hexdigest()[:16], varied)
