"""The lines that a formula's fit adds to a summary, from its `to_dict` values."""

from ..options import JsonObject
from .layout import number_text, printable


def is_glm(fit: JsonObject) -> bool:
    """Return whether the fit's family is other than Gaussian."""
    return bool(fit.get("family", "gaussian") != "gaussian")


def glm_name(fit: JsonObject) -> str:
    """Return a GLM's title, such as "Poisson regression (log link)"."""
    settings = [f"{fit['link']} link"]
    if power := fit["model"]["power"]:
        settings.append(f"power {power:g}")
    if fit["ridge"]:
        settings.append(f"ridge penalty {fit['ridge']:g}")
    return f"{fit['family'].capitalize()} regression ({', '.join(settings)})"


def glm_footer(fit: JsonObject) -> str:
    """Return the line with a GLM's deviance, log-likelihood and dispersion."""
    dispersion = fit["residual_std"] and fit["residual_std"] ** 2
    return (
        f"Deviance {number_text(fit['deviance'], 8)}, log-likelihood "
        f"{number_text(fit['log_likelihood'], 8)}, dispersion {number_text(dispersion, 4)}"
    )


def model_lines(fit: JsonObject) -> list[str]:
    """Return the heading's lines on the formula, effects, clusters and dropped rows."""
    model = fit["model"]
    texts = {
        "Formula": fit["formula"],
        "Where": model["where"],
        "Weights": model["weights"],
        "Offset": model["offset"],
    }
    lines = [f"{label}: {' '.join(text.split())}" for label, text in texts.items() if text]
    if model["event"] is not None:
        lines.append(f"Event: {fit['target_names'][0]} is {model['event']!r}")
    if model["effects"]:
        lines.append(f"Absorbed effects: {_counted(model['effects'], 'level')}")
    if model["clusters"]:
        lines.append(f"Errors clustered by: {_counted(model['clusters'], 'cluster')}")
    lines += [f"Rows dropped because {cause}: {n:,}" for cause, n in fit["dropped"].items()]
    if fit["n_singletons"]:
        lines.append(f"Rows dropped as singletons: {fit['n_singletons']:,}")
    return [*map(printable, lines)]


def penalty_of(fit: JsonObject) -> JsonObject | None:
    """Return the fit's penalty if a penalty path chose the fit, and otherwise None."""
    return fit.get("model", {}).get("penalty")


def penalty_title(penalty: JsonObject) -> str:
    """Return a penalised fit's title, such as "Lasso (alpha 0.1)"."""
    ratio = penalty["l1_ratio"]
    name = {0: "Ridge regression", 1: "Lasso"}.get(ratio, "Elastic net")
    mix = f", l1_ratio {ratio:g}" * (0 < ratio < 1)
    return f"{name} (alpha {penalty['alpha']:.4g}{mix}{', standardised' * penalty['standardize']})"


def _counted(counts: dict[str, int], thing: str) -> str:
    return ", ".join(f"{name} ({n:,} {thing}{'s' * (n > 1)})" for name, n in counts.items())
