"""Version 1 of a saved fit. It is frozen: other keys need another version. See docs/format.md."""

import math
from dataclasses import replace

import numpy as np

from ..data.batching import NO_VALUE
from ..estimators.estimate import Estimate, RunRecord
from ..formula.columns import spec_of_columns
from ..formula.encoding import Encoding
from ..formula.spec import Spec
from ..linalg.columns import ColumnOrder
from ..linalg.factor import Factor
from ..linalg.sketch_error import IsotropicModel, SandwichModel, SketchErrorModel
from ..linalg.solution import Solution
from ..linalg.waves import WaveModel
from ..options import FitOptions, JsonObject
from ..sketching.plans import Costs, Plan, runs_of, with_history
from ..sources.columns import NUMBER, Column
from ..storage.fit_file import FitArrays
from ..storage.sketch_v1 import decode_encoding, encode_encoding
from . import regression_v1

_PLAN_KEYS = (
    "n_rows n_columns targets intercept method rule eps delta sketch_rows pool_size exact reason"
)
_COST_KEYS = "task_bytes scratch_bytes exchange_bytes exchange scratch_requests"


def encode(estimate: Estimate, run: RunRecord, arrays: FitArrays) -> JsonObject:
    """Return a fit's description as plain values, and put its arrays in `arrays`."""
    spec, plan = estimate.spec, estimate.plan
    encoding = _encoding_of_formula(spec) if spec.formula else spec.encoding
    plan_keys = f"{_PLAN_KEYS} {_COST_KEYS} constants".split()
    return {
        "feature_names": encoding.feature_names,
        "single_target": spec.single_outcome,
        "encoding": encode_encoding(encoding),
        "column_labels": encoding.column_labels,
        "csv_options": encoding.csv_options,
        "n_dropped": sum(estimate.dropped.values()),
        "dropped": dict(estimate.dropped) if spec.formula else {},
        "accuracy": run.accuracy,
        "cov": run.cov,
        "seed": str(run.seed),  # as JSON readers round long numbers
        "passes": run.passes,
        "plan": {name: getattr(plan, name) for name in plan_keys} | {"runs": runs_of(plan)},
        "solution": _encode_solution(estimate.solution, arrays),
        "regression": regression_v1.encode(estimate, arrays) if spec.formula else None,
    }


def decode(stored: JsonObject, arrays: FitArrays) -> tuple[Estimate, RunRecord]:
    """Return the fit that `encode` described, or raise an error if the two do not agree."""
    encoding = replace(
        decode_encoding(stored["encoding"]),
        column_labels=tuple(stored["column_labels"]),
        csv_options=stored["csv_options"],
    )
    plan = _decode_plan(stored["plan"])
    solution = _decode_solution(stored["solution"], arrays, encoding, plan.intercept)
    if stored["regression"]:
        estimate = regression_v1.decode(
            stored["regression"], arrays, solution, plan, stored["dropped"]
        )
    else:
        spec = spec_of_columns(encoding, plan.intercept, stored["single_target"])
        estimate = Estimate.of(spec, solution, plan, {NO_VALUE: stored["n_dropped"]})
    if not estimate.spec.names == encoding.feature_names == tuple(stored["feature_names"]):
        raise ValueError("its terms are not those that its coefficients belong to")
    options = FitOptions(solution.ridge, stored["accuracy"], stored["cov"])
    return estimate, RunRecord(options.accuracy, options.cov, int(stored["seed"]), stored["passes"])


def _encoding_of_formula(spec: Spec) -> Encoding:
    """Describe a formula's terms as plain columns, which is how this format names coefficients."""
    features = tuple(Column(name, NUMBER, j) for j, name in enumerate(spec.names))
    return Encoding(features, (Column(spec.response.text, NUMBER),), None, False, 0, True)


def _decode_plan(stored: JsonObject) -> Plan:
    constants = stored["constants"] and tuple(stored["constants"])
    plan = Plan(constants=constants, **{name: stored[name] for name in _PLAN_KEYS.split()})
    runs = tuple((count, rows) for count, rows in stored["runs"])
    return with_history(plan, runs, Costs(**{name: stored[name] for name in _COST_KEYS.split()}))


def _encode_solution(solution: Solution, arrays: FitArrays) -> JsonObject:
    factor, targets = solution.factor, solution.columns.targets
    named = {
        "shift": solution.columns.shift,
        "independent": factor.kept,
        "basic": solution.kept_coefficients,
        "whitener": factor.inverse,
        "column_norms": factor.column_norms,
        "null_space": factor.null_space,
        "null_noise": factor.null_noise,
        "data_gram": solution.whitened_gram,
        "residual_norms": solution.residual_norms,
        "total_norms": solution.total_norms,
        "robust_errors": solution.robust_errors,
        "dispersion": solution.dispersion,
        "eps": None if solution.eps is None else np.full(targets, solution.eps, np.float64),
        "corrections": np.array(solution.corrections, np.float64),
    }
    for name, values in named.items():
        arrays.put(f"solution/{name}", values)
    return {
        "n_rows": solution.n_rows,
        "rank": solution.rank,
        "absorbed": solution.absorbed_df,
        "ridge": solution.ridge,
        "sketch_rows": solution.sketch_rows,
        "converged": solution.converged,
        "sketch_error": _encode_error_model(solution.error_model, arrays),
    }


def _decode_solution(
    stored: JsonObject, arrays: FitArrays, encoding: Encoding, intercept: bool
) -> Solution:
    """Rebuild a solution of d features and k targets, with p unknowns of which r are kept."""
    d, k = len(encoding.feature_names), len(encoding.targets)
    columns = ColumnOrder(d, k, intercept, arrays.floats("solution/shift", d + k))
    p = columns.unknowns
    kept = arrays.indices("solution/independent", None, p)
    r = len(kept)
    factor = Factor(
        columns=columns,
        kept=kept.astype(np.intp),
        inverse=arrays.floats("solution/whitener", r, r),
        column_norms=arrays.floats("solution/column_norms", p + k),
        null_space=arrays.floats("solution/null_space", p, p - r),
        null_noise=arrays.floats("solution/null_noise", p - r),
    )
    dispersion = arrays.optional("solution/dispersion")
    return Solution(
        factor=factor,
        kept_coefficients=arrays.floats("solution/basic", r, k),
        n_rows=stored["n_rows"],
        rank=stored["rank"],
        ridge=stored["ridge"],
        whitened_gram=arrays.optional("solution/data_gram", r, r),
        residual_norms=arrays.floats("solution/residual_norms", k),
        total_norms=arrays.floats("solution/total_norms", k),
        error_model=_decode_error_model(stored["sketch_error"], arrays, factor),
        eps=arrays.optional("solution/eps", k),
        sketch_rows=stored["sketch_rows"],
        robust_errors=arrays.optional("solution/robust_errors", p, k),
        corrections=tuple(arrays.floats("solution/corrections", None).tolist()),
        converged=stored["converged"],
        absorbed_df=stored["absorbed"],
        dispersion=None if dispersion is None else float(dispersion),
    )


def _encode_error_model(error_model: SketchErrorModel, arrays: FitArrays) -> JsonObject:
    if isinstance(error_model, IsotropicModel):
        kind, named = "isotropic", {"scale": error_model.per_target}
    elif isinstance(error_model, SandwichModel):
        kind = "sandwich"
        named = {"rows": error_model.whitened_rows, "residuals": error_model.residuals}
    elif isinstance(error_model, WaveModel):
        kind, named = "waves", {"weights": error_model.weights}
        named |= {f"root-{i}": root for i, root in enumerate(error_model.roots)}
        named |= {f"move-{i}": move for i, move in enumerate(error_model.moves)}
    else:
        raise TypeError(f"this format cannot hold a {type(error_model).__name__}")
    for name, values in named.items():
        arrays.put(f"sketch_error/{name}", values)
    freedom = error_model.degrees_of_freedom
    return {"kind": kind, "freedom": None if freedom == math.inf else freedom}


def _decode_error_model(stored: JsonObject, arrays: FitArrays, factor: Factor) -> SketchErrorModel:
    freedom = math.inf if stored["freedom"] is None else float(stored["freedom"])
    r, k = factor.rank, factor.columns.targets
    match stored["kind"]:
        case "isotropic":
            return IsotropicModel(arrays.floats("sketch_error/scale", k), freedom)
        case "sandwich":
            rows = arrays.floats("sketch_error/rows", None, r)
            return SandwichModel(
                rows, arrays.floats("sketch_error/residuals", len(rows), k), freedom
            )
        case "waves":
            weights = arrays.floats("sketch_error/weights", None)
            roots = [arrays.floats(f"sketch_error/root-{i}", None, r) for i in range(len(weights))]
            moves = [
                arrays.floats(f"sketch_error/move-{i}", len(root), k)
                for i, root in enumerate(roots)
            ]
            return WaveModel.of(factor, roots, weights, moves, freedom)
    raise ValueError("its sketch error is of no known kind")
