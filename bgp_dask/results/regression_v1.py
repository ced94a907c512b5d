"""What version 1 of a saved fit holds of a fit of a formula. It is frozen."""

import numpy as np

from ..estimators.estimate import (
    Connection,
    Errors,
    FixedEffect,
    Likelihood,
    LinearPredictor,
    Penalty,
    Regression,
)
from ..linalg.columns import Columns
from ..options import JsonObject
from ..sources.chunks import Labels, Values
from ..storage import model_v1
from ..storage.fit_file import Arrays

_MAX_SETS = 2**31
_PENALTY = ("alpha", "l1_ratio", "standardize")


def encode(regression: Regression, arrays: Arrays) -> JsonObject:
    predictor = regression.predictor
    arrays.put("regression/shift", predictor.shift)
    arrays.put("regression/slopes", predictor.slopes)
    arrays.put("regression/at_shift", float(predictor.at_shift))
    arrays.put("regression/spreads", regression.spreads)
    arrays.put("regression/covariance", regression.errors.covariance)
    arrays.put("regression/r_squared_within", regression.r_squared_within)
    for i, connection in enumerate(predictor.connections):
        for side, sets in enumerate(connection.sets):
            arrays.put(f"connection-{i}/sets-{side}", sets)
    if likelihood := regression.likelihood:
        arrays.put("regression/deviance", likelihood.deviance)
        arrays.put("regression/log_likelihood", likelihood.log_likelihood)
        arrays.put("regression/separated", np.flatnonzero(likelihood.separated))
    penalty = regression.penalty
    return model_v1.encode(predictor.model) | {
        "csv_options": predictor.csv_options,
        "n_clusters": regression.errors.clusters,
        "n_singletons": regression.singletons,
        "penalty": penalty and {name: getattr(penalty, name) for name in _PENALTY},
        "effects": [
            _encode_effect(e, f"effect-{i}", arrays) for i, e in enumerate(predictor.effects)
        ],
        "connections": [connection.effects for connection in predictor.connections],
    }


def decode(stored: JsonObject, arrays: Arrays, columns: Columns) -> Regression:
    model, d, p = model_v1.decode(stored), columns.features, columns.unknowns
    effects = [_decode_effect(e, f"effect-{i}", arrays) for i, e in enumerate(stored["effects"])]
    if [len(e.levels) for e in effects] != [len(grouping.parts) for grouping in model.effects]:
        raise ValueError("its effects are not those of its formula")
    connections = []
    for i, (a, b) in enumerate(stored["connections"]):
        ours, theirs = (
            arrays.indices(f"connection-{i}/sets-{side}", len(effects[j].values), _MAX_SETS)
            for side, j in enumerate((a, b))
        )
        connections.append(Connection((a, b), (ours.astype(np.int32), theirs.astype(np.int32))))
    predictor = LinearPredictor(
        model=model,
        shift=arrays.floats("regression/shift", d),
        slopes=arrays.floats("regression/slopes", d),
        at_shift=float(arrays.floats("regression/at_shift")),
        effects=tuple(effects),
        connections=tuple(connections),
        csv_options=stored["csv_options"],
    )
    within = arrays.optional("regression/r_squared_within")
    return Regression(
        predictor=predictor,
        spreads=arrays.floats("regression/spreads", d + 1),
        errors=Errors(arrays.optional("regression/covariance", p, p), stored["n_clusters"]),
        singletons=stored["n_singletons"],
        r_squared_within=None if within is None else float(within),
        penalty=stored["penalty"] and Penalty(**{key: stored["penalty"][key] for key in _PENALTY}),
        likelihood=None if model.family.is_linear else _decode_likelihood(arrays, p),
    )


def _decode_likelihood(arrays: Arrays, unknowns: int) -> Likelihood:
    separated = np.zeros(unknowns, bool)
    separated[arrays.indices("regression/separated", None, unknowns)] = True
    return Likelihood(
        deviance=float(arrays.floats("regression/deviance")),
        log_likelihood=float(arrays.floats("regression/log_likelihood")),
        separated=separated,
    )


def _encode_effect(effect: FixedEffect, name: str, arrays: Arrays) -> list[list[str] | None]:
    """For each of its columns, the levels' texts; or None if they are an array of numbers."""
    arrays.put(f"{name}/values", effect.values)
    texts: list[list[str] | None] = []
    for j, levels in enumerate(effect.levels):
        if isinstance(levels, Labels):
            texts.append([levels.texts[code] for code in levels.codes.tolist()])
        else:
            texts.append(None)
            arrays.put(f"{name}/levels-{j}", levels)
    return texts


def _decode_effect(texts: list[list[str] | None], name: str, arrays: Arrays) -> FixedEffect:
    count = len(values := arrays.floats(f"{name}/values", None))
    levels: list[Values] = []
    for j, own in enumerate(texts):
        if own is None:
            levels.append(arrays.floats(f"{name}/levels-{j}", count))
        elif len(own) == count:
            levels.append(Labels(np.arange(count, dtype=np.int32), [*map(str, own)]))
        else:
            raise ValueError(f"{name} has not one level for each value")
    return FixedEffect(levels, values)
