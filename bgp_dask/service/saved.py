"""The actions that save a fit, and the one that scores with it."""

from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..io.listing import looks_like_path
from ..options import JsonObject
from ..results.fit import Fit, open_fit
from ..results.path import Path
from ..results.writing import signed_as, written_by
from ..storage.fit_file import FitFile
from ..storage.outputs import require_outside
from .locations import listed
from .orders import Order

Action = Callable[[Order, JsonObject, JsonObject], JsonObject]


def saving(fitting: Callable[[Order, JsonObject, JsonObject], Fit | Path]) -> Action:
    """Makes an action that fits take `save` and `overwrite` too."""

    def action(order: Order, options: JsonObject, running: JsonObject) -> JsonObject:
        path, overwrite = options.pop("save", None), options.pop("overwrite", False)
        if path is None:
            if overwrite:
                raise InputError("overwrite applies to save. Give that too, or drop it.")
            return fitting(order, options, running).to_dict()
        file = FitFile(path, None)
        require_outside(file.place, _inputs(options), None)
        # The last attempt may have been cut short just after it saved. Only the data can tell.
        may_be_ours = order.repeated and not overwrite and file.holds() == "fit"
        file.require_writable(overwrite or may_be_ours)
        result = fitting(order, options, running)
        fit = result.best if isinstance(result, Path) else result
        if not (may_be_ours and _same(open_fit(path), fit)):
            fit.save(path, overwrite=overwrite)
        return result.to_dict()

    return action


def predict(order: Order, options: JsonObject, running: JsonObject) -> JsonObject:
    if order.repeated and (done := written_by(order.job, options["out"])):
        return done
    fit, source = open_fit(options.pop("fit")), options.pop("source")
    with signed_as(order.job):
        return dict(fit.predict(source, **options, **running))


def _inputs(options: JsonObject) -> list[str]:
    beside = () if "formula" in options else ("target", "weights")
    paths = [*listed(options.get("source")), *listed(options.get("sketch"))]
    return paths + [
        name for key in beside for name in listed(options.get(key)) if looks_like_path(name)
    ]


def _same(one: Fit, other: Fit) -> bool:
    """To rounding, which depends on the order of the sums."""
    facts = (
        "seed",
        "formula",
        "feature_names",
        "target_names",
        "n_rows",
        "cov",
        "ridge",
        "family",
        "link",
    )
    if any(getattr(one, name) != getattr(other, name) for name in facts):
        return False
    scale = 1e-6 * np.nan_to_num(one.std_error)
    return np.allclose(one.coef, other.coef, 1e-9, scale, equal_nan=True)
