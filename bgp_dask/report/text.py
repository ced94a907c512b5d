"""Plans and sketches as labelled facts and as text, from their `to_dict` values."""

from ..options import SKETCH_METHODS, JsonObject
from .layout import printable, size_text

_MAX_NAMES_SHOWN = 12


def describe_plan(plan: JsonObject) -> str:
    """Return a plan as `print` shows it."""
    return _listed(plan_facts(plan))


def describe_sketch(sketch: JsonObject) -> str:
    """Return a sketch as `print` shows it."""
    return _listed(sketch_facts(sketch))


def plan_facts(plan: JsonObject) -> dict[str, str]:
    """Return the text of each fact about a plan, by its label."""
    targets = f"{plan['targets']:,} target{'s' * (plan['targets'] != 1)}"
    problem = f"{plan['n_rows']:,} rows × {plan['n_columns']:,} columns, {targets}"
    lines = {"problem": problem + (", with an intercept" if plan["intercept"] else "")}
    if plan["method"] == "gram":
        lines["method"] = "gram: exact, with no sketch"
    elif plan["method"] == "progressive":
        lines["method"] = "progressive: exact gradients, and sketches of the Hessian alone"
        lines["each sketch"] = (
            f"{plan['sketch_rows']:,} rows, each pooled from {plan['pool_size']:,}"
        )
    elif plan["exact"]:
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
    if plan["method"] not in SKETCH_METHODS:
        lines["why"] = plan["reason"]
    lines |= {
        "passes": str(plan["passes"]),
        "memory per task": size_text(plan["task_bytes"]),
        "scratch disk": size_text(plan["scratch_bytes"]),
        "exchanged": size_text(plan["exchange_bytes"]),
    }
    if exchange := plan.get("exchange"):  # the service keeps results of earlier releases
        lines["exchanged"] += f", through the {exchange}"
    if requests := plan.get("scratch_requests"):
        lines["requests"] = f"{requests:,}"
    return lines


def sketch_facts(sketch: JsonObject) -> dict[str, str]:
    """Return the text of each fact about a sketch, by its label."""
    plan, levels = sketch["plan"], sketch["levels"]
    features = [
        f"{name} ({len(levels[name]):,} levels)" if name in levels else name
        for name in sketch["feature_names"]
    ]
    state = "finished"
    if not sketch["finished"]:
        state = f"UNFINISHED: {sketch['share_done']:.0%} of the rows are in it"
    dropped = f", and {sketch['n_dropped']:,} dropped" if sketch["n_dropped"] else ""
    facts = {
        "state": state,
        "rows": f"{sketch['n_rows']:,}{dropped}",
        "features": _some(features) + ", and an intercept" * plan["intercept"],
        "targets": _some(sketch["target_names"]),
        "weights": sketch["weights"] or "none",
        "follows": _some(sketch["sources"]) or "no source",
        "seed": str(sketch["seed"]),
    }
    if plan["exact"]:
        del facts["seed"]
        return facts | {"method": "gram: the R factor of the rows, which is exact"}
    return facts | {key: plan_facts(plan)[key] for key in ("method", "rule", "sketch", "accuracy")}


def _some(names: list[str]) -> str:
    more = len(names) - _MAX_NAMES_SHOWN
    return ", ".join(names[:_MAX_NAMES_SHOWN]) + f" and {more:,} more" * (more > 0)


def _listed(facts: dict[str, str]) -> str:
    return "\n".join(f"{label:<17}{printable(text)}" for label, text in facts.items())
