"""Telling a source that has grown from one that has changed, or is still being written."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...data.design import Design
from ...data.frames import Window
from ...data.selections import Selection
from ...errors import InputError, warn
from ...sources.base import ReadLog
from ...storage.sketch_state import Absorbed
from .fingerprints import SAMPLE_ROWS, digests, extents

_REMEDY = (
    "Rows in a sketch cannot be changed or taken out. Restore them, or sketch the source afresh."
)


def grown_parts(
    design: Design, known: Sequence[Absorbed], intact: Collection[str]
) -> Iterator[tuple[Absorbed, Absorbed]]:
    """Each known part that has grown or has a new stamp, as it was and as it is.

    `design` holds just these parts. All are checked before the first is yielded. Those that are
    `intact` begin with the bytes that they had.
    """
    found, stretches = extents(design), []
    for old, (start, now) in zip(known, found, strict=True):
        if now.rows < old.rows or now.names[: len(old.names)] != old.names:
            raise InputError(
                f"The source has shrunk or been reordered: {old.names[0]} had {old.rows:,} rows "
                f"when it was sketched, and has {now.rows:,}. {_REMEDY}"
            )
        if old.rows and not old.samples and old.names[0] not in intact:
            raise InputError(f"{old.names[0]} was rewritten after it was sketched. {_REMEDY}")
        stretches += [(start + first, rows) for first, rows, _ in old.samples]
        if now.rows > old.rows:
            stretches.append((start + max(0, now.rows - SAMPLE_ROWS), min(SAMPLE_ROWS, now.rows)))
    sums, changes = (each.digest for each in digests(design, stretches)), []
    for old, (_, now) in zip(known, found, strict=True):
        for first, rows, digest in old.samples:
            if next(sums) != digest:
                raise InputError(
                    f"Rows {first:,} to {first + rows - 1:,} of {old.names[0]} have changed since "
                    f"they were sketched. {_REMEDY}"
                )
        if now.rows > old.rows:
            last = [max(0, now.rows - SAMPLE_ROWS), min(SAMPLE_ROWS, now.rows), next(sums)]
            changes.append(
                (old, replace(now, samples=[*old.samples[:1], *old.samples[1:][-1:], last]))
            )
        elif now.stamp != old.stamp:
            warn(
                f"{old.names[0]} was rewritten, with as many rows and the same sampled ones. If "
                "others were edited, the sketch does not know: sketch the source afresh."
            )
            changes.append((old, replace(now, samples=old.samples)))
    yield from changes


def require_written(design: Design) -> None:
    """After a resize, new rows in the old last chunk read as fill values, though it is present."""
    start = design.span.start
    selections = design.encoder.selections
    for selection in {each.input: each for each in reversed(selections)}.values():
        source = design.sources[selection.input]
        height = source.stored_chunk_rows or source.chunk_rows
        if source.parts[-1].stamp or not start % height:
            continue
        stop = min(start + design.n_rows, start - start % height + height)
        window = design.inputs[selection.input].window(range(start, stop))
        if _is_blank(window(), selection, source.fill_value):
            raise InputError(
                f"The new rows {start:,} to {stop - 1:,} of {source.label} hold only the fill "
                "value, as if its writer had not finished. Update when it has or, if those are the "
                'true values, pass absent_chunks="fill".'
            )


def _is_blank(window: Window, selection: Selection, fill_value: float) -> bool:
    for piece in window.pieces(ReadLog()):
        values = selection.numbers([piece] * (selection.input + 1))
        if not values.size or not (np.isnan(values) | (values == fill_value)).all():
            return False
    return True
