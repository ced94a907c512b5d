"""Plans, from their `to_dict` values."""

from typing import Any

from .layout import size_text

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
