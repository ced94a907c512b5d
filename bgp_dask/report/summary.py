"""A fit in words and tables, from its `to_dict` values."""

from statistics import median

from ..messages import setting
from ..options import SKETCH_METHODS, JsonObject
from .layout import number_text, paragraph, printable, table
from .models import glm_footer, glm_name, is_glm, model_lines, penalty_of, penalty_title
from .remedies import in_flags

INTERCEPT = "(intercept)"
_PER_COEFFICIENT = ("sketch_error", "std_error", "t_value", "p_value", "interval", "conf_int")
_PER_TARGET = ("residual_norm", "residual_std", "r_squared", "bound")


def describe_fit(fit: JsonObject) -> str:
    """Return the summary of a fit, as `print` shows it."""
    sections = [fit_heading(fit)]
    for target in targets_of(fit):
        sections.append("\n".join([table(coefficient_table(fit, target)), *footer(fit, target)]))
    return "\n\n".join([*sections, *map(paragraph, notes(fit))])


def fit_heading(fit: JsonObject) -> str:
    """Return the lines above a fit's tables: the model, the method and how it ended."""
    plan = fit["plan"]
    features = len(fit["feature_names"])
    if penalty := penalty_of(fit):
        what = penalty_title(penalty)
    elif is_glm(fit):
        what = glm_name(fit)
    else:
        what = f"Ridge regression (penalty {fit['ridge']:g})" if fit["ridge"] else "Least squares"
    columns = f"{features:,} feature{'s' * (features != 1)}"
    if plan["intercept"]:
        columns += " and an intercept"
    lines = [f"{what} on {fit['n_rows']:,} rows, {columns}; rank {fit['rank']:,}"]
    if "model" in fit:
        lines += model_lines(fit)
    elif fit["n_dropped"]:
        lines.append(f"Rows dropped for a missing value: {fit['n_dropped']:,}")
    if plan["method"] not in SKETCH_METHODS:
        reads = f"{fit['passes']} read{'s' * (fit['passes'] > 1)}"
        how = (
            "exact"
            if plan["exact"]
            else f"sketches of {plan['sketch_rows']:,} rows, seed {fit['seed']}"
        )
        lines.append(f"Method {plan['method']} ({how}), in {reads}. {plan['reason']}")
    elif plan["exact"]:
        lines.append("Solved exactly: a sketch would save nothing at this size")
    else:
        lines.append(
            f"Sketched to {plan['sketch_rows']:,} rows ({plan['method']}, {plan['rule']} rule): "
            f"eps = {plan['eps']:.3g}, delta = {plan['delta']:g}, seed {fit['seed']}"
        )
    if fit.get("model", {}).get("separated"):
        lines.append("NOT CONVERGED, as some terms separate the outcome")
    elif not fit["converged"]:
        lines.append(f"NOT CONVERGED to {fit['accuracy']} accuracy in {fit['passes']} passes")
    elif fit["corrections"]:
        reached = "statistical accuracy" if fit["std_error_is_estimate"] else "the exact solution"
        lines.append(f"Refined to {reached}; {fit['passes']} passes in all")
    return "\n".join(lines)


def targets_of(fit: JsonObject) -> list[JsonObject]:
    """Return, for each target, its name, its own figures and a record for each coefficient."""
    several = isinstance(fit["r_squared"], list)

    def target(index: int, name: str) -> JsonObject:
        def own(value: list[object] | None) -> object:
            return value[index] if several and value is not None else value

        records = [
            {"name": feature, "coef": own(fit["coef"][j])}
            | {key: fit[key] and own(fit[key][j]) for key in _PER_COEFFICIENT}
            for j, feature in enumerate(fit["feature_names"])
        ]
        if fit["plan"]["intercept"]:
            figures = {key: own(fit[f"intercept_{key}"]) for key in _PER_COEFFICIENT}
            records.insert(
                0, {"name": intercept_name(fit), "coef": own(fit["intercept"])} | figures
            )
        return {"name": name, "records": records} | {key: own(fit[key]) for key in _PER_TARGET}

    return [target(index, name) for index, name in enumerate(fit["target_names"])]


def intercept_name(fit: JsonObject) -> str:
    """Return what the intercept is called, which differs between a formula and `lstsq`."""
    return "Intercept" if "model" in fit else INTERCEPT


def has_sketch_error(fit: JsonObject) -> bool:
    """Return whether a sketch left the coefficients some way from the exact answer."""
    return bool(
        fit["std_error_is_estimate"] or not (fit["converged"] or is_glm(fit) or penalty_of(fit))
    )


def coefficient_table(fit: JsonObject, target: JsonObject) -> list[list[str]]:
    """Return the cells of one target's table: a header, and a row for each coefficient."""
    records = target["records"]

    def figures(key: str, digits: int) -> list[str]:
        return [number_text(record[key], digits) for record in records]

    columns = [
        [target["name"], *(record["name"] for record in records)],
        ["coef", *figures("coef", 6)],
    ]
    if has_sketch_error(fit):
        columns.append(["sketch error", *figures("sketch_error", 3)])
    if not penalty_of(fit):
        kind = "est." if fit["std_error_is_estimate"] else fit["cov"]
        heading = "std error" if kind == "classical" else f"std error ({kind})"
        columns.append([heading, *figures("std_error", 3)])
    if fit["p_value"] is not None:
        columns += [
            ["z" if is_glm(fit) else "t", *figures("t_value", 3)],
            ["p", *("<1e-300" if p == "0" else p for p in figures("p_value", 2))],
        ]
        for side, label in enumerate(["95% conf. from", "to"]):
            columns.append([label, *(number_text(r["conf_int"][side], 5) for r in records)])
    return [list(row) for row in zip(*columns, strict=True)]


def footer(fit: JsonObject, target: JsonObject) -> list[str]:
    """Return the lines below one target's table, on how well the model fits."""
    if is_glm(fit):
        return [glm_footer(fit)]
    estimated = fit["std_error_is_estimate"] and not fit["corrections"]
    within = fit.get("r_squared_within")
    overall = "" if within is None else f" overall and {number_text(within, 4)} within"
    lines = [
        f"R² {number_text(target['r_squared'], 4)}{overall}, residual standard deviation "
        f"{number_text(target['residual_std'], 4)}, residual norm "
        f"{number_text(target['residual_norm'])}" + " (all estimated)" * estimated
    ]
    if target["bound"] is not None and has_sketch_error(fit):
        chance = f"{100 * (1 - fit['plan']['delta']):.10g}%"
        bound = number_text(target["bound"], 3)
        lines.append(f"Bound on every slope's sketch error at once ({chance}): {bound}")
    return lines


def notes(fit: JsonObject) -> list[str]:
    """Return the notes that explain a fit's tables, such as its baselines and its n/a entries."""
    found = []
    records = [record for target in targets_of(fit) for record in target["records"]]
    if baselines := [printable(f"{name}={level}") for name, level in fit["baselines"].items()]:
        own = "baseline" if "model" in fit else "first"
        found.append(f"Each category's levels are measured from its {own}: {'; '.join(baselines)}.")
    if has_sketch_error(fit):
        both = "" if fit["ridge"] else " t, p and the confidence interval allow for both errors."
        found += [
            "sketch error: one standard deviation of coef's distance from the exact answer for "
            "these same rows, so about one coefficient in twenty is off by more than twice it. It "
            "comes from the computation, and is not a statistical standard error.",
            "std error: how far that exact answer would vary from one sample of rows to another. "
            "It is estimated from the sketch." + both,
        ]
        ratios = [r["sketch_error"] / r["std_error"] for r in records if r["std_error"]]
        if ratios and median(ratios) > 1:
            remedy = _in_python_and_flags("accuracy", "statistical")
            if fit["plan"]["method"] in SKETCH_METHODS:
                auto = _in_python_and_flags("method", "auto")
                remedy = f"{auto}, which also reads the data once, or {remedy}"
            found.append(
                f"The sketch error dominates: it is about {median(ratios):,.1f} times the std "
                f"error. To remove it, fit with {remedy}."
            )
    if fit["ridge"]:
        found.append(
            "A ridge fit is biased on purpose, so it has no tests or confidence intervals."
        )
    if penalty_of(fit):
        found.append("A penalised fit is biased on purpose, so it has no standard errors or tests.")
    if fit.get("model", {}).get("separated"):
        found.append("A term that separates the outcome has no finite estimate (n/a).")
    elif any(record["coef"] is None for record in records) and fit.get("model", {}).get("effects"):
        found.append(
            "A term that is collinear with the effects or earlier terms is left out (n/a)."
        )
    elif any(record["sketch_error"] is None for record in records):
        found.append(
            "Some columns are collinear. This is the solution of least norm, and a coefficient "
            "that the data cannot identify has no error (n/a)."
        )
    return found


def _in_python_and_flags(name: str, value: object) -> str:
    """Spell a setting both ways, since a summary does not know where it will be shown."""
    return f"{setting(name, value)} ({in_flags(setting(name, value))})"
