"""Plans and fits, from their `to_dict` values."""

from typing import Any

from .layout import number_text, paragraph, printable, size_text, table

Values = dict[str, Any]


def describe_plan(plan: Values) -> str:
    targets = f"{plan['targets']:,} target{'s' * (plan['targets'] != 1)}"
    problem = f"{plan['n_rows']:,} rows × {plan['n_columns']:,} columns, {targets}"
    lines = {"problem": problem + (", with an intercept" if plan["intercept"] else "")}
    if plan["exact"]:
        lines["method"] = f"exact QR: a sketch of {plan['sketch_rows']:,} rows would save nothing"
    else:
        segments = f", in {plan['segments']:,} segments" if plan["segments"] > 1 else ""
        constants = (
            " with C = {:g}, c0 = {:g}".format(*plan["constants"]) if plan["constants"] else ""
        )
        lines |= {
            "method": plan["method"] + segments,
            "rule": plan["rule"] + constants,
            "sketch": f"{plan['sketch_rows']:,} rows, each pooled from {plan['pool_size']:,}",
            "padded rows": f"{plan['padded_rows']:,}",
            "accuracy": f"eps = {plan['eps']:.3g}, delta = {plan['delta']:g}",
        }
    lines |= {
        "passes": str(plan["passes"]),
        "memory per task": size_text(plan["task_bytes"]),
        "scratch disk": size_text(plan["scratch_bytes"]),
        "exchanged": size_text(plan["exchange_bytes"]),
    }
    return "\n".join(f"{label:<17}{text}" for label, text in lines.items())


def describe_fit(fit: Values) -> str:
    sections = [fit_heading(fit)]
    for index, name in enumerate(fit["target_names"]):
        sections.append(_target_section(_for_target(fit, index), name))
    return "\n\n".join([*sections, *map(paragraph, _notes(fit))])


def fit_heading(fit: Values) -> str:
    plan = fit["plan"]
    columns = f"{plan['n_columns']:,} features" + (" and an intercept" if plan["intercept"] else "")
    how = (
        "Solved exactly: a sketch would save nothing at this size"
        if plan["exact"]
        else f"Sketched to {plan['sketch_rows']:,} rows ({plan['method']}, {plan['rule']} rule): "
        f"eps = {plan['eps']:.3g}, delta = {plan['delta']:g}, seed {fit['seed']}"
    )
    return f"Least squares on {fit['n_rows']:,} rows, {columns}; rank {fit['rank']:,}\n{how}"


def _for_target(fit: Values, index: int) -> Values:
    """The fit as if this were its only target."""
    if not isinstance(fit["coef"][0], list):
        return fit
    per_feature = ("coef", "sketch_error", "interval")
    per_target = ("intercept", "intercept_sketch_error", "residual_norm", "bound")
    return (
        fit
        | {key: [row[index] for row in fit[key]] for key in per_feature}
        | {key: fit[key] and fit[key][index] for key in per_target}
    )


def _target_section(fit: Values, name: str) -> str:
    exact = fit["plan"]["exact"]
    rows = [
        [feature, number_text(coef), number_text(error, 3), *map(number_text, limits)]
        for feature, coef, error, limits in zip(
            fit["feature_names"], fit["coef"], fit["sketch_error"], fit["interval"], strict=True
        )
    ]
    if fit["plan"]["intercept"]:
        error = number_text(fit["intercept_sketch_error"], 3)
        rows.insert(0, ["(intercept)", number_text(fit["intercept"]), error, "", ""])
    rows.insert(0, [printable(name), "coef", "sketch error", "95%: exact from", "to"])
    footer = f"Residual norm {number_text(fit['residual_norm'])}" + (
        "" if exact else " (estimated)"
    )
    if fit["bound"] is not None and not exact:
        chance = f"{100 * (1 - fit['plan']['delta']):.10g}%"
        footer += f"\nBound on every slope's sketch error at once ({chance}): "
        footer += number_text(fit["bound"], 3)
    return f"{table([row[:2] for row in rows] if exact else rows)}\n{footer}"


def _notes(fit: Values) -> list[str]:
    plan, notes = fit["plan"], []
    if not plan["exact"]:
        notes.append(
            "The sketch error is how far a coefficient may be from the exact least-squares "
            "answer for these rows. It is not a statistical standard error."
        )
    if fit["rank"] < plan["n_columns"] + plan["intercept"]:
        notes.append(
            "Some columns are collinear. This is the solution of least norm, and a coefficient "
            "that the data cannot identify has no error (n/a)."
        )
    return notes
