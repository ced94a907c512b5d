"""Saving the fit that an action makes, and the action that predicts from a saved fit."""

from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..io.listing import looks_like_path
from ..options import JsonObject
from ..results.fit import Fit, open_fit
from ..results.path import Path
from ..results.writing import signed_as, written_by
from ..storage.fit_file import FitFile
from ..storage.overlap import require_outside
from .dispatch import WorkItem
from .request_paths import as_list

Action = Callable[[WorkItem, JsonObject, JsonObject], JsonObject]


def with_save_option(fitting: Callable[[WorkItem, JsonObject, JsonObject], Fit | Path]) -> Action:
    """Turn a function that fits into an action that also takes `save` and `overwrite`."""

    def action(work: WorkItem, options: JsonObject, execution: JsonObject) -> JsonObject:
        path, overwrite = options.pop("save", None), options.pop("overwrite", False)
        if path is None:
            if overwrite:
                raise InputError("overwrite applies to save. Give that too, or drop it.")
            return fitting(work, options, execution).to_dict()
        file = FitFile(path, None)
        require_outside(file.place, _inputs(options), None)
        # An earlier attempt may have been cut short just after it saved. To find out whether the
        # saved fit is its work, fit again and compare.
        may_be_ours = work.repeated and not overwrite and file.content_kind() == "fit"
        file.require_writable(overwrite or may_be_ours)
        result = fitting(work, options, execution)
        fit = result.best if isinstance(result, Path) else result
        if not (may_be_ours and _same(open_fit(path), fit)):
            fit.save(path, overwrite=overwrite)
        return result.to_dict()

    return action


def predict(work: WorkItem, options: JsonObject, execution: JsonObject) -> JsonObject:
    """Write a saved fit's predictions, unless an earlier attempt at this job has done so."""
    if work.repeated and (done := written_by(work.job, options["out"])):
        return done
    fit, source = open_fit(options.pop("fit")), options.pop("source")
    with signed_as(work.job):
        return dict(fit.predict(source, **options, **execution))


def _inputs(options: JsonObject) -> list[str]:
    paths = [*as_list(options.get("source")), *as_list(options.get("sketch"))]
    if "formula" not in options:
        names = [*as_list(options.get("target")), *as_list(options.get("weights"))]
        paths += [name for name in names if looks_like_path(name)]
    return paths


def _same(one: Fit, other: Fit) -> bool:
    """Return whether two fits agree up to rounding, which depends on the order of the sums."""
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
    tolerance = 1e-6 * np.nan_to_num(one.std_error)
    return np.allclose(one.coef, other.coef, rtol=1e-9, atol=tolerance, equal_nan=True)
