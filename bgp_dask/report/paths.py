"""A penalty path in words and tables, from its `to_dict` values."""

import math
from statistics import stdev

from ..options import JsonObject
from .layout import number_text, paragraph, printable, table
from .summary import coefficient_table, fit_heading, footer, notes, targets_of

HELD_OUT_ERROR = "held-out mean square"
_MAX_ALPHAS_SHOWN = 12


def describe_path(path: JsonObject) -> str:
    """Return the summary of a penalty path, as `print` shows it."""
    best = path["best"]
    sections = [
        f"{fit_heading(best)}\n{validation_line(path)}",
        table(path_table(path)),
        "\n".join([table(kept_table(path)), *footer(best, targets_of(best)[0])]),
    ]
    return "\n\n".join([*sections, *map(paragraph, path_notes(path))])


def validation_line(path: JsonObject) -> str:
    """Return the line that says how cross-validation chose alpha."""
    folds, count = path["folds"], len(path["alphas"])
    how = f"from {printable(folds)}" if isinstance(folds, str) else f"dealt by seed {path['seed']}"
    alphas = f"{count:,} alpha{'s' * (count > 1)}"
    return f"Chosen among {alphas} by {len(path['fold_rows'])} folds {how}"


def path_table(path: JsonObject, max_others: int | None = _MAX_ALPHAS_SHOWN) -> list[list[str]]:
    """Return a header, and rows of held-out error for the chosen alpha and for some others."""
    count, chosen = len(path["alphas"]), chosen_index(path)
    shown = min(count, max_others or count)
    rows = [["alpha", "features kept", HELD_OUT_ERROR, "std error"]]
    for i in sorted({chosen, *(k * (count - 1) // max(1, shown - 1) for k in range(shown))}):
        alpha = number_text(path["alphas"][i], 4) + " (chosen)" * (i == chosen)
        kept, error = sum(map(bool, path["coefs"][i])), number_text(path["cv_error"][i])
        rows.append([alpha, f"{kept:,}", error, number_text(held_out_std_error(path, i), 3)])
    return rows


def kept_table(path: JsonObject) -> list[list[str]]:
    """Return the best fit's table of coefficients, without the slopes that are zero."""
    best = path["best"]
    target, ones = targets_of(best)[0], int(best["plan"]["intercept"])
    records = [each for i, each in enumerate(target["records"]) if each["coef"] or i < ones]
    return coefficient_table(best, target | {"records": records})


def path_notes(path: JsonObject) -> list[str]:
    """Return the notes below a path's tables, such as that the best alpha is at an end."""
    best, found, chosen = path["best"], [], chosen_index(path)
    if zeros := best["coef"].count(0):
        found.append(f"Slopes that are zero are not listed: {zeros:,} of {len(best['coef']):,}.")
    if chosen > 0 and chosen == len(path["alphas"]) - 1:
        found.append(
            "The smallest alpha did best, so a smaller one or none may do better. That is usual "
            "with many rows for each feature. Give alphas (--alphas) to go lower."
        )
    elif chosen == 0 and any(best["coef"]) and len(path["alphas"]) > 1:
        found.append(
            "The largest alpha did best, so a larger one may do better. Give alphas (--alphas) to "
            "go higher."
        )
    return found + notes(best)


def chosen_index(path: JsonObject) -> int:
    """Return the position of the chosen alpha among the path's alphas."""
    return int(path["alphas"].index(path["alpha"]))


def held_out_std_error(path: JsonObject, index: int) -> float:
    """Return the standard error of the mean of the folds' held-out errors, at one alpha."""
    errors = path["fold_errors"][index]
    return stdev(errors) / math.sqrt(len(errors))
