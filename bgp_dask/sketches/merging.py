"""Adding sketches of different rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..sources import Column, Encoding, sorted_levels
from ..sources.rows import Floats, too_large
from ..store import Absorbed, Record, Source

_MOST_NAMES_SHOWN = 8


def merged(records: Sequence[Record]) -> Record:
    """It takes its order of columns, and its shifts, from the first."""
    first = records[0]
    for other in records[1:]:
        require_same_columns(first, other.encoding, other.intercept)
    _require_independent_draws(records)
    sources, absorbed = _origins(records)
    encoding = replace(first.encoding, features=_with_all_levels(records))
    encoding.require_distinct_names()
    m, shift = min(record.sketch_rows for record in records), shift_for(encoding, first)
    if m <= len(encoding.feature_names) + first.intercept:
        raise InputError(
            f"Together the sketches have {len(encoding.feature_names):,} columns, but only {m:,} "
            "rows. Sketch the data again with more sketch_rows."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        values = _aligned(first, encoding, shift, m)
        for other in records[1:]:
            values = values + _aligned(other, encoding, shift, m)
    if not np.isfinite(values.sum(axis=0)).all():
        raise too_large()
    return replace(
        first,
        values=values,
        shift=shift,
        encoding=encoding,
        n_rows=sum(record.n_rows for record in records),
        n_dropped=sum(record.n_dropped for record in records),
        runs=tuple(run for record in records for run in record.runs),
        sources=sources,
        absorbed=absorbed,
    )


def shift_for(encoding: Encoding, record: Record) -> Floats:
    """The record's shifts for these columns, and 0 for a level that it has not seen."""
    known = dict(zip(_labels(record.encoding), record.shift, strict=True))
    return np.array([known.get(label, 0.0) for label in _labels(encoding)])


def require_same_columns(record: Record, other: Encoding, intercept: bool) -> None:
    own = record.encoding
    if record.intercept != intercept:
        raise InputError("Only one of the sketches has an intercept. Make them both alike.")
    for role, ours, theirs in [
        ("targets", own.targets, other.targets),
        ("weights", [own.weights] if own.weights else [], [other.weights] if other.weights else []),
        ("features", own.features, other.features),
    ]:
        kinds, other_kinds = ({c.name: c.kind for c in columns} for columns in (ours, theirs))
        if odd := sorted(kinds.keys() ^ other_kinds.keys()):
            shown = ", ".join(map(repr, odd[:_MOST_NAMES_SHOWN]))
            raise InputError(
                f"The {role} differ: only one side has {shown}"
                f"{', …' * (len(odd) > _MOST_NAMES_SHOWN)}. Sketch both with the same {role}."
            )
        for name, kind in kinds.items():
            if other_kinds[name] != kind and kind and other_kinds[name]:  # "" has only gaps
                raise InputError(
                    f"The column {name!r} is a {kind} on one side and a {other_kinds[name]} on the "
                    "other. Store it as one kind, or list it in categorical for both."
                )


def require_new_rows(old: Sequence[Absorbed], new: Sequence[Absorbed]) -> None:
    """A path may be used again for other rows, so the name alone proves nothing."""

    def marks(part: Absorbed) -> list[tuple[str, str]]:
        signs = filter(None, [part.stamp, *(sample[2] for sample in part.samples[:1])])
        return [(name, sign) for sign in signs for name in part.names]

    seen = {mark for part in old for mark in marks(part)}
    for name, _ in seen.intersection(mark for part in new for mark in marks(part)):
        raise InputError(
            f"The rows of {name} are in the sketch already, and would count twice. To absorb only "
            "what a source has gained, use update."
        )


def _require_independent_draws(records: Sequence[Record]) -> None:
    seen: set[int] = set()
    for run in (run for record in records for run in record.runs):
        if run.seed in seen:
            raise InputError(
                f"Two of the sketches share their random draws (seed {run.seed}), so their sum "
                "would give a wrong answer. If one contains the other, keep just that one. "
                "Otherwise sketch one part again with another seed, or with none."
            )
        seen.add(run.seed)


def _origins(records: Sequence[Record]) -> tuple[tuple[Source, ...], tuple[Absorbed, ...]]:
    sources: list[Source] = []
    absorbed: list[Absorbed] = []
    for record in records:
        require_new_rows(absorbed, record.absorbed)
        absorbed += [
            part if part.source is None else replace(part, source=part.source + len(sources))
            for part in record.absorbed
        ]
        sources += record.sources
    return tuple(sources), tuple(absorbed)


def _with_all_levels(records: Sequence[Record]) -> tuple[Column, ...]:
    levels: dict[str, set[str]] = {column.name: set() for column in records[0].encoding.features}
    for record in records:
        for column in record.encoding.features:
            levels[column.name].update(column.levels)
    return tuple(
        replace(column, levels=sorted_levels(levels[column.name]))
        for column in records[0].encoding.features
    )


def _labels(encoding: Encoding) -> list[tuple[bool, str]]:
    """A target may have the same name as a feature."""
    features = [(False, name) for name in encoding.feature_names]
    return features + [(True, column.name) for column in encoding.targets]


def _aligned(record: Record, encoding: Encoding, shift: Floats, m: int) -> Floats:
    """The record's values in these columns, about this shift, with m rows."""
    values = record.values
    if len(values) > m:  # neighbouring pools together are one larger pool
        values = values.reshape(m, -1, values.shape[1]).sum(axis=1)
    own, wanted = _labels(record.encoding), _labels(encoding)
    if own != wanted:
        place = {label: j for j, label in enumerate(wanted)}
        spread = np.zeros((m, len(wanted) + record.intercept))
        spread[:, [place[label] for label in own] + [-1] * record.intercept] = values
        values = spread
    moved = shift_for(encoding, record) - shift
    if moved.any():
        values = values + np.outer(values[:, -1], np.r_[moved, 0.0])
    return values
