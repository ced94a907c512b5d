"""Telling a source that has grown from one that has changed, or is still being written."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ...data.table import TableReader
from ...errors import InputError, warn
from ...messages import setting
from ...sources.chunks import Labels
from ...storage.sketch_state import SketchedFile
from .fingerprints import SAMPLE_ROWS, digests, extents
from .new_rows import NewRows

_BLANK_CHECK_ROWS = 2**12
"""Rows are checked for fill values this many at a time. Fewer stop sooner at a written row."""
_REMEDY = (
    "Rows in a sketch cannot be changed or taken out. Restore them, or sketch the source afresh."
)


def grown_parts(
    opened: NewRows, known: Sequence[SketchedFile], intact: Collection[str]
) -> list[tuple[SketchedFile, SketchedFile]]:
    """Return the old and the new record of each known file that has grown or been rewritten.

    A file that has shrunk, or whose sampled rows have changed, is refused. `opened` holds just the
    `known` files. Those named in `intact` still begin with the bytes that were sketched.
    """
    found, stretches = extents(opened), []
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
    hashes = (each.digest for each in digests(opened, stretches))
    changes = []
    for old, (_, now) in zip(known, found, strict=True):
        for first, rows, digest in old.samples:
            if next(hashes) != digest:
                raise InputError(
                    f"Rows {first:,} to {first + rows - 1:,} of {old.names[0]} have changed since "
                    f"they were sketched. {_REMEDY}"
                )
        if now.rows > old.rows:
            last = [max(0, now.rows - SAMPLE_ROWS), min(SAMPLE_ROWS, now.rows), next(hashes)]
            # The first and the last of the earlier samples stay, so the list never exceeds three.
            earlier = [old.samples[0], old.samples[-1]] if len(old.samples) > 1 else old.samples
            changes.append((old, replace(now, samples=[*earlier, last])))
        elif now.stamp != old.stamp:
            warn(
                f"{old.names[0]} was rewritten, with as many rows and the same sampled ones. If "
                "others were edited, the sketch does not know: sketch the source afresh."
            )
            changes.append((old, replace(now, samples=old.samples)))
    return changes


def require_written(rows: NewRows) -> None:
    """Refuse new rows of a zarr store that has been resized, but not yet written.

    New rows in what was the last chunk read as fill values, and no absent chunk gives them away.
    """
    table = replace(rows.data.table, spans=None, refuse_absent=False)
    start = rows.data.table.first_row
    # Each input is judged by the first that it holds of the features, the targets and the weights.
    first_roles = {rows.input_of(i): names for i, names in reversed([*enumerate(rows.roles)])}
    for place, names in first_roles.items():
        source = table.sources[place]
        height = source.stored_chunk_rows or source.chunk_rows
        if source.parts[-1].stamp or not start % height:
            continue
        stop = min(start + rows.data.count(), start - start % height + height)
        if _is_blank(table.only(names).reader([range(start, stop)])(), source.fill_value):
            raise InputError(
                f"The new rows {start:,} to {stop - 1:,} of {source.label} hold only the fill "
                "value, as if its writer had not finished. Update when it has or, if those are the "
                "true values, pass " + setting("absent_chunks", "fill") + "."
            )


def _is_blank(reader: TableReader, fill_value: float) -> bool:
    for stretch in reader.stretches(_BLANK_CHECK_ROWS):
        numbers = [each for each in stretch.columns.values() if not isinstance(each, Labels)]
        if not numbers or not all((np.isnan(v) | (v == fill_value)).all() for v in numbers):
            return False
    return True
