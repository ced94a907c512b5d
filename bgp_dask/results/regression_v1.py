"""The frozen codec for the part of a version 1 saved fit that only a formula's fit has."""

from collections.abc import Mapping

import numpy as np

from ..absorb.effects import Connection, FixedEffect, FixedEffects
from ..estimators.estimate import Estimate, Likelihood, LinearPredictor, Penalty
from ..linalg.solution import Solution
from ..options import JsonObject
from ..sketching.plans import Plan
from ..sources.chunks import Labels, Values
from ..storage import model_v1
from ..storage.fit_file import FitArrays

_MAX_SETS = 2**31
"""Connected sets of levels are numbered in int32, so a stored number must be below this."""
_PENALTY_KEYS = ("alpha", "l1_ratio", "standardize")


def encode(estimate: Estimate, arrays: FitArrays) -> JsonObject:
    """Return what a formula's fit has besides its solution, and put its arrays in `arrays`."""
    predictor, absorbed, penalty = estimate.predictor, estimate.predictor.absorbed, estimate.penalty
    arrays.put("regression/shift", predictor.shift)
    arrays.put("regression/slopes", predictor.slopes[:, 0])
    arrays.put("regression/at_shift", float(predictor.at_shift[0]))
    arrays.put("regression/spreads", estimate.spreads)
    arrays.put("regression/covariance", estimate.covariance)
    arrays.put("regression/r_squared_within", estimate.r_squared_within)
    for i, connection in enumerate(absorbed.connections):
        for side, sets in enumerate(connection.sets):
            arrays.put(f"connection-{i}/sets-{side}", sets)
    if likelihood := estimate.likelihood:
        arrays.put("regression/deviance", likelihood.deviance)
        arrays.put("regression/log_likelihood", likelihood.log_likelihood)
        arrays.put("regression/separated", np.flatnonzero(likelihood.separated))
    return model_v1.encode(estimate.spec) | {
        "n_clusters": estimate.clusters,
        "n_singletons": estimate.singletons,
        "penalty": penalty and {name: getattr(penalty, name) for name in _PENALTY_KEYS},
        "effects": [
            _encode_effect(e, f"effect-{i}", arrays) for i, e in enumerate(absorbed.effects)
        ],
        "connections": [connection.effects for connection in absorbed.connections],
    }


def decode(
    stored: JsonObject,
    arrays: FitArrays,
    solution: Solution,
    plan: Plan,
    dropped: Mapping[str, int],
) -> Estimate:
    """Return the estimate that `encode` described, given the parts that every saved fit has."""
    spec = model_v1.decode(stored)
    d, p = solution.columns.features, solution.columns.unknowns
    effects = [_decode_effect(e, f"effect-{i}", arrays) for i, e in enumerate(stored["effects"])]
    if [len(e.levels) for e in effects] != [len(grouping.parts) for grouping in spec.effects]:
        raise ValueError("its effects are not those of its formula")
    connections = []
    for i, (a, b) in enumerate(stored["connections"]):
        ours, theirs = (
            arrays.indices(f"connection-{i}/sets-{side}", len(effects[j].values), _MAX_SETS)
            for side, j in enumerate((a, b))
        )
        connections.append(Connection((a, b), (ours.astype(np.int32), theirs.astype(np.int32))))
    predictor = LinearPredictor(
        shift=arrays.floats("regression/shift", d),
        slopes=arrays.floats("regression/slopes", d)[:, None],
        at_shift=np.array([arrays.floats("regression/at_shift")]),
        absorbed=FixedEffects(tuple(effects), tuple(connections)),
    )
    within = arrays.optional("regression/r_squared_within")
    penalty = stored["penalty"]
    return Estimate(
        spec=spec,
        solution=solution,
        predictor=predictor,
        plan=plan,
        dropped=dropped,
        spreads=arrays.floats("regression/spreads", d + 1),
        covariance=arrays.optional("regression/covariance", p, p),
        clusters=stored["n_clusters"],
        singletons=stored["n_singletons"],
        r_squared_within=None if within is None else float(within),
        penalty=penalty and Penalty(**{key: penalty[key] for key in _PENALTY_KEYS}),
        likelihood=None if spec.family.is_linear else _decode_likelihood(arrays, p),
    )


def _decode_likelihood(arrays: FitArrays, unknowns: int) -> Likelihood:
    separated = np.zeros(unknowns, bool)
    separated[arrays.indices("regression/separated", None, unknowns)] = True
    return Likelihood(
        deviance=float(arrays.floats("regression/deviance")),
        log_likelihood=float(arrays.floats("regression/log_likelihood")),
        separated=separated,
    )


def _encode_effect(effect: FixedEffect, name: str, arrays: FitArrays) -> list[list[str] | None]:
    """Return the levels' texts for each of an effect's columns, or None where they are numbers."""
    arrays.put(f"{name}/values", effect.values)
    texts: list[list[str] | None] = []
    for j, levels in enumerate(effect.levels):
        if isinstance(levels, Labels):
            texts.append([levels.texts[code] for code in levels.codes.tolist()])
        else:
            texts.append(None)
            arrays.put(f"{name}/levels-{j}", levels)
    return texts


def _decode_effect(texts: list[list[str] | None], name: str, arrays: FitArrays) -> FixedEffect:
    values = arrays.floats(f"{name}/values", None)
    count = len(values)
    levels: list[Values] = []
    for j, own in enumerate(texts):
        if own is None:
            levels.append(arrays.floats(f"{name}/levels-{j}", count))
        elif len(own) == count:
            levels.append(Labels(np.arange(count, dtype=np.int32), [*map(str, own)]))
        else:
            raise ValueError(f"{name} has not one level for each value")
    return FixedEffect(levels, values)
