"""Merging sketches of different rows into one sketch of them all."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...data.batch import overflow_error
from ...data.lookalikes import variant_spellings
from ...errors import InputError, warn
from ...formula.encoding import Encoding, require_distinct
from ...messages import setting
from ...sources.columns import Column, sorted_levels
from ...sources.csv.options import merged_options
from ...storage.sketch_state import SketchedFile, SketchState, SourceArguments
from .exact import stacked
from .recognising import require_new_rows

_MAX_NAMES_SHOWN = 8


def merged(states: Sequence[SketchState]) -> SketchState:
    """Return the sketch of all the states' rows, with the first one's order of columns and shifts.

    Random sketches are added. Exact ones have their R factors stacked and factored again.
    """
    first = states[0]
    for other in states[1:]:
        if other.exact != first.exact:
            raise InputError(
                "One sketch is exact and another is random, so together they would not be exact. "
                "Make both with " + setting("method", "gram") + ", or neither."
            )
        require_same_columns(first, other.encoding, other.intercept)
    _require_independent_draws(states)
    sources, files = _origins(states)
    csv_options = merged_options([state.encoding.csv_options for state in states])
    encoding = replace(first.encoding, features=_with_all_levels(states), csv_options=csv_options)
    require_distinct(encoding.feature_names)
    shift = shift_for(encoding, first)
    with np.errstate(over="ignore", invalid="ignore"):
        if first.exact:
            factors = (_aligned(s.values, s, encoding, shift) for s in states)
            values = functools.reduce(stacked, factors)
        else:
            m = _common_rows(states, encoding)
            pooled = (_aligned(_pooled(s.values, m), s, encoding, shift) for s in states)
            values = functools.reduce(np.add, pooled)
    if not np.isfinite(values.sum(axis=0)).all():
        raise overflow_error()
    return replace(
        first,
        values=values,
        shift=shift,
        encoding=encoding,
        n_rows=sum(state.n_rows for state in states),
        n_dropped=sum(state.n_dropped for state in states),
        runs=tuple(run for state in states for run in state.runs),
        sources=sources,
        files=files,
    )


def shift_for(encoding: Encoding, state: SketchState) -> Floats:
    """Return the state's shift for each column of `encoding`, and 0 for a level that it lacks."""
    known = dict(zip(_labels(state.encoding), state.shift, strict=True))
    return np.array([known.get(label, 0.0) for label in _labels(encoding)])


def require_same_columns(state: SketchState, other: Encoding, intercept: bool) -> None:
    """Refuse an encoding whose targets, weights, features or intercept differ from the state's."""
    own = state.encoding
    if state.intercept != intercept:
        raise InputError("Only one of the sketches has an intercept. Make them both alike.")
    for role, ours, theirs in [
        ("targets", own.targets, other.targets),
        ("weights", [own.weights] if own.weights else [], [other.weights] if other.weights else []),
        ("features", own.features, other.features),
    ]:
        kinds, other_kinds = ({c.name: c.kind for c in columns} for columns in (ours, theirs))
        if odd := sorted(kinds.keys() ^ other_kinds.keys()):
            shown = ", ".join(map(repr, odd[:_MAX_NAMES_SHOWN]))
            raise InputError(
                f"The {role} differ: only one side has {shown}"
                f"{', …' * (len(odd) > _MAX_NAMES_SHOWN)}. Sketch both with the same {role}."
            )
        for name, kind in kinds.items():
            if other_kinds[name] != kind and kind and other_kinds[name]:  # "" is all missing
                raise InputError(
                    f"The column {name!r} is a {kind} on one side and a {other_kinds[name]} on the "
                    "other. Store it as one kind, or list it in categorical for both."
                )


def _common_rows(states: Sequence[SketchState], encoding: Encoding) -> int:
    m = min(state.sketch_rows for state in states)
    if m <= len(encoding.feature_names) + states[0].intercept:
        raise InputError(
            f"Together the sketches have {len(encoding.feature_names):,} columns, but only {m:,} "
            "rows. Sketch the data again with more sketch_rows."
        )
    return m


def _require_independent_draws(states: Sequence[SketchState]) -> None:
    seen: set[int | str] = set()
    for run in (run for state in states for run in state.runs):
        if run.identity in seen:
            raise InputError(
                "Two of the sketches grew from the same one, so its rows would count twice. Keep "
                "just one of them, and append the other's further rows to it."
            )
        if not run.identity and run.seed in seen:
            raise InputError(
                f"Two of the sketches share their random draws (seed {run.seed}), so their sum "
                "would give a wrong answer. If one contains the other, keep just that one. "
                "Otherwise sketch one part again with another seed, or with none."
            )
        seen.add(run.identity or run.seed)


def _origins(
    states: Sequence[SketchState],
) -> tuple[tuple[SourceArguments, ...], tuple[SketchedFile, ...]]:
    """Join the states' sources and records of files, and refuse rows that would count twice."""
    sources: list[SourceArguments] = []
    files: list[SketchedFile] = []
    for state in states:
        require_new_rows(files, state.files)
        files += [
            part if part.source is None else replace(part, source=part.source + len(sources))
            for part in state.files
        ]
        sources += state.sources
    return tuple(sources), tuple(files)


def _with_all_levels(states: Sequence[SketchState]) -> tuple[Column, ...]:
    levels: dict[str, set[str]] = {column.name: set() for column in states[0].encoding.features}
    for state in states:
        for column in state.encoding.features:
            _warn_of_variant_spellings(column, levels[column.name])
            levels[column.name].update(column.levels)
    return tuple(
        replace(column, levels=sorted_levels(levels[column.name]))
        for column in states[0].encoding.features
    )


def _warn_of_variant_spellings(column: Column, known: set[str]) -> None:
    pairs = variant_spellings(
        [*sorted(known), *(level for level in column.levels if level not in known)]
    )
    if clashes := [(a, b) for a, b in pairs if a in known and b not in known]:
        old, new = clashes[0]
        warn(
            f"The column {column.name!r} has the level {old!r} in the earlier rows and {new!r} in "
            "the later, which are kept apart. If they mean the same, spell them alike."
        )


def _labels(encoding: Encoding) -> list[tuple[bool, str]]:
    """Return (is a target, name) for each column, as a target may share a feature's name."""
    features = [(False, name) for name in encoding.feature_names]
    return features + [(True, column.name) for column in encoding.targets]


def _pooled(values: Floats, m: int) -> Floats:
    """Reduce a sketch to m rows by adding neighbouring rows, which makes its pools larger."""
    return values.reshape(m, -1, values.shape[1]).sum(axis=1) if len(values) > m else values


def _aligned(values: Floats, state: SketchState, encoding: Encoding, shift: Floats) -> Floats:
    """Convert `values` from the state's columns and shift to those of `encoding` and `shift`.

    A sketch S is linear, so for a column x whose shift goes from a to b,
    S(x − b) = S(x − a) + (a − b)·S1. The last column is S1, the sketch of the ones.
    """
    own, wanted = _labels(state.encoding), _labels(encoding)
    if own != wanted:
        place = {label: j for j, label in enumerate(wanted)}
        spread = np.zeros((len(values), len(wanted) + state.intercept))
        spread[:, [place[label] for label in own] + [-1] * state.intercept] = values
        values = spread
    moved = shift_for(encoding, state) - shift
    if moved.any():
        values = values + np.outer(values[:, -1], np.r_[moved, 0.0])
    return values
