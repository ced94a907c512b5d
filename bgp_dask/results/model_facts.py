"""What a fit of a formula reports besides its coefficients: its model, and its absorbed effects."""

from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from ..absorb.effects import FixedEffect
from ..arrays import Floats
from ..data.keys import typed
from ..errors import require_extra
from ..estimators.estimate import Estimate
from ..formula.binding import kind_of_key
from ..formula.terms import Grouping
from ..options import JsonObject
from ..sources.chunks import Labels, Values

if TYPE_CHECKING:
    import pandas


def described(estimate: Estimate, spreads: Floats) -> JsonObject:
    """Return the model as plain values, for summaries and reports.

    `spreads` has the length of each centred column, and last the response's, which divides them.
    """
    spec, likelihood = estimate.spec, estimate.likelihood
    effects = zip(spec.effects, estimate.predictor.absorbed.effects, strict=True)
    clusters = zip(spec.clusters, estimate.clusters, strict=True)
    return {
        "where": spec.where and spec.where.text,
        "weights": spec.weights and spec.weights.text,
        "offset": spec.offset and spec.offset.text,
        "power": spec.family.power if spec.family.name == "tweedie" else None,
        "event": spec.levels[spec.response.text][1] if spec.has_text_response else None,
        "separated": bool(likelihood and likelihood.separated.any()),
        "effects": {grouping.name: len(effect.values) for grouping, effect in effects},
        "clusters": {grouping.name: count for grouping, count in clusters},
        "penalty": estimate.penalty and asdict(estimate.penalty),
        "spreads": (spreads[:-1] / (spreads[-1] or 1)).tolist(),
    }


def fixed_effects(estimate: Estimate) -> dict[str, "pandas.Series"]:
    """Return each absorbed effect's values by level. The first effect has the constant."""
    pd = require_extra("pandas", "tables", "Listing fixed effects")
    spec, linear = estimate.spec, estimate.predictor
    constant = float(linear.at_shift[0] - linear.shift @ linear.slopes[:, 0])

    def index(grouping: Grouping, effect: FixedEffect) -> "pandas.Index":
        kinds = (kind_of_key(part, spec.kinds) for part in grouping.parts)
        levels = [*map(_as_array, effect.levels, kinds)]
        if len(levels) == 1:
            return pd.Index(levels[0], name=grouping.name)
        return pd.MultiIndex.from_arrays(levels, names=[part.text for part in grouping.parts])

    found = {}
    for grouping, effect in zip(spec.effects, linear.absorbed.effects, strict=True):
        values = effect.values + constant
        constant = 0.0
        found[grouping.name] = pd.Series(values, index(grouping, effect), name=grouping.name)
    return found


def _as_array(values: Values, kind: str) -> np.ndarray:
    if isinstance(values, Labels):
        return np.asarray(np.array(values.texts, object)[values.codes])
    return typed(values, kind)
