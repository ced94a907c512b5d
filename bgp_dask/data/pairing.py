"""Checks that inputs whose rows are paired by position have them in the same order."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..errors import InputError, warn
from ..sources.base import Source
from ..sources.indexes import AXIS, Checksum, Index


class Disagreement(NamedTuple):
    """One way in which the row labels of two inputs differ."""

    problem: str
    """What a message says of the rows, as in "have different index labels"."""
    is_certain: bool
    """Whether it surely means that the rows do not match."""
    is_of_order: bool
    """Whether both have the same labels, in different orders."""


def require_paired(sources: Sequence[Source]) -> None:
    """Refuse sources whose row labels surely disagree, and warn if their rows may not match.

    Call it after their rows are counted. Each source is checked only once.
    """
    labelled = [source for source in sources if source.wants_index]
    matched = False
    indexes = [source.index() for source in labelled] if len(labelled) > 1 else []
    for other, index in zip(labelled[1:], indexes[1:], strict=True):
        for problem, is_certain, _ in disagreements(indexes[0], index):
            message = (
                f"The rows of {labelled[0].label} and {other.label} {problem}, so they may not "
                f"match. Align them, or pass the plain values of {other.label} to pair the rows by "
                "position."
            )
            if is_certain:
                raise InputError(message)
            warn(message)
            break
        pairs = _comparable(indexes[0], index)
        matched |= any(not (ours.is_default or theirs.is_default) for _, ours, theirs in pairs)
    if sources[0].is_paired and not matched:
        _warn_of_order(sources)
    for source in sources:
        source.wants_index = source.is_paired = False


def disagreements(ours: Index, theirs: Index) -> list[Disagreement]:
    """Return each way in which two indexes differ, with the certain ones first."""
    found = []
    for name, one, other in _comparable(ours, theirs):
        if one.is_default and other.is_default:
            continue
        a, b = one.as_hashed(), other.as_hashed()
        if (a.total, a.ordered) == (b.total, b.ordered):
            continue
        is_named, along = not name.startswith("#"), name.removeprefix(AXIS)
        what = f"labels along {along!r}" if is_named else "index labels"
        if a.total == b.total:
            is_certain = not (one.restarts or other.restarts)
            found.append(Disagreement(f"have their {what} in different orders", is_certain, True))
        elif not name.startswith(AXIS):
            is_certain = is_named or not (one.may_differ or other.may_differ)
            found.append(Disagreement(f"have different {what}", is_certain, False))
    return sorted(found, key=lambda each: not each.is_certain)


def _comparable(ours: Index, theirs: Index) -> Iterator[tuple[str, Checksum, Checksum]]:
    """Yield the name and both checksums of each level that two indexes share.

    Levels are matched by name. If no names match, they are matched in order and count as unnamed.
    """
    for name in dict.fromkeys([*ours, *theirs]):
        # Stacking a dimension that has no coordinate gives it its positions as labels.
        a, b = (each.get(name) or each.get(name.removeprefix(AXIS)) for each in (ours, theirs))
        if a and b:
            yield name, a, b
    one, other = ([k for k in each if not k.startswith(AXIS)] for each in (ours, theirs))
    if len(one) == len(other) and not {*one} & {*other}:
        yield from (("#", ours[i], theirs[j]) for i, j in zip(one, other, strict=True))


def _warn_of_order(sources: Sequence[Source]) -> None:
    """Warn if a source comes from an operation that keeps no order of rows.

    Sources that are all Dask graphs are exempt, since their shuffles are made stable.
    """
    unordered = [source for source in sources if source.reorders()]
    if unordered and not all(source.arrays for source in sources):
        other = next(source for source in sources if source is not unordered[0])
        warn(
            f"{unordered[0].label} comes from a join, grouping or shuffle, which keeps no order, "
            f"so its rows may not match those of {other.label}. Put both in one table and name "
            "the columns, or sort both."
        )
