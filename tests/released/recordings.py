"""Turning results into JSON, and comparing them with what was recorded."""

import functools
import json
import math
from pathlib import Path

import numpy as np

RECORDED = Path(__file__).with_name("recorded")
# These depend on the machine, or on how the work is cut up. Only their types are promised.
_COSTS = ("task_bytes", "scratch_bytes", "exchange_bytes")
# The keys of these are the user's column names, so one more is a change.
_CLOSED = ("baselines", "levels", "fold_rows")
# These say how an answer was reached or how it is drawn, which a later release may do otherwise.
_OF_THE_ROUTE = ("passes", "corrections", "spreads")
_OF_THE_PROBLEM = ("targets", "intercept", "exact")
# The keys of these are messages, so only their counts are promised.
_BY_CAUSE = ("dropped", "null_causes")
# After refinement these may be nothing but rounding error.
_REMAINDERS = ("corrections", "sketch_error", "intercept_sketch_error", "bound")


@functools.cache
def recorded(release, name):
    return json.loads((RECORDED / release / f"{name}.json").read_text(encoding="utf-8"))


def promised(value):
    """A result of a route that promises only its accuracy, with types in place of the rest."""
    if not isinstance(value, dict):
        return value
    found = {}
    for key, each in value.items():
        if key in _OF_THE_ROUTE:
            found[key] = type(each).__name__
        elif key in _BY_CAUSE:
            found[key] = sorted(each.values())
        elif key == "plan":
            found[key] = {k: v if k in _OF_THE_PROBLEM else "present" for k, v in each.items()}
        else:
            found[key] = promised(each)
    return found


def plain(value, folder=None):
    """As JSON holds it, with "/lake" for the folder."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {k: type(v).__name__ if k in _COSTS else plain(v, folder) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each, folder) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value.replace(str(folder), "/lake") if folder and isinstance(value, str) else value


def differences(old, new, tolerance=1e-9, floor=0, path=()):
    """A line for each key that is gone, and each type or value that has changed.

    A float may move by `tolerance` times its size, or by `floor`.
    """
    where = "/".join(map(str, path))
    if type(old) is not type(new):
        yield f"{where}: {old!r} is now of another type, {new!r}"
    elif isinstance(old, dict) and not set(path) & set(_CLOSED):
        for key in old:
            if key in new:
                yield from differences(old[key], new[key], tolerance, floor, (*path, key))
            else:
                yield f"{where}: {key} is gone"
    elif isinstance(old, list) and len(old) == len(new):
        for i, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, tolerance, floor, (*path, i))
    elif isinstance(old, float):
        rounding = 1e-12 if abs(old) < 1e-12 and set(path) & set(_REMAINDERS) else 0
        if not math.isclose(old, new, rel_tol=tolerance, abs_tol=max(floor, rounding)):
            yield f"{where}: {old!r} is now {new!r}"
    elif old != new:
        yield f"{where}: {old!r} is now {new!r}"


def broken_promises(old, new):
    """Both map a part of the interface to facts about it. It may gain any but a requirement."""
    for part, facts in old.items():
        if part not in new:
            yield f"{part} is gone"
            continue
        yield from (f"{part} no longer {fact}" for fact in facts if fact not in new[part])
        for fact in new[part]:
            if fact.startswith("requires ") and fact not in facts:
                yield f"{part} now {fact}"


def assert_none(problems):
    problems = list(problems)
    assert not problems, "\n".join(problems)
