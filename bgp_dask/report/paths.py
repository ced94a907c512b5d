"""A penalty path in words, tables and curves, from its `to_dict` values."""

import math
from dataclasses import dataclass
from statistics import stdev

from ..options import JsonObject
from .chart import STANDARDISED, in_mixed_units, shortened
from .layout import number_text, paragraph, printable, table
from .summary import coefficient_table, fit_heading, footer, notes, targets_of

ALPHA_AXIS, HELD_OUT_AXIS = "alpha", "held-out mean square"
BAND, CHOSEN = "± one standard error over the folds", "least held-out error"
UNNAMED_COLOUR = "#999999"
_COLOURS = ("#2b7bba", "#d9730d", "#2e9e5b", "#d03030", "#8e63c7", "#a6761d", "#d957ad", "#17a5b5")
_MAX_CURVES, _SHOWN_ALPHAS, _MAX_NAME = 300, 12, 28


def describe_path(path: JsonObject) -> str:
    best = path["best"]
    sections = [
        f"{fit_heading(best)}\n{validation_line(path)}",
        table(path_table(path)),
        "\n".join([table(kept_table(path)), *footer(best, targets_of(best)[0])]),
    ]
    return "\n\n".join([*sections, *map(paragraph, path_notes(path))])


def validation_line(path: JsonObject) -> str:
    folds, count = path["folds"], len(path["alphas"])
    how = f"from {printable(folds)}" if isinstance(folds, str) else f"dealt by seed {path['seed']}"
    alphas = f"{count:,} alpha{'s' * (count > 1)}"
    return f"Chosen among {alphas} by {len(path['fold_rows'])} folds {how}"


def path_table(path: JsonObject, most: int | None = _SHOWN_ALPHAS) -> list[list[str]]:
    """A header, and a row for the chosen alpha and for at most this many others."""
    count, chosen = len(path["alphas"]), _chosen(path)
    shown = min(count, most or count)
    rows = [[ALPHA_AXIS, "features kept", HELD_OUT_AXIS, "std error"]]
    for i in sorted({chosen, *(k * (count - 1) // max(1, shown - 1) for k in range(shown))}):
        alpha = number_text(path["alphas"][i], 4) + " (chosen)" * (i == chosen)
        kept, error = sum(map(bool, path["coefs"][i])), number_text(path["cv_error"][i])
        rows.append([alpha, f"{kept:,}", error, number_text(_std_error(path["fold_errors"][i]), 3)])
    return rows


def kept_table(path: JsonObject) -> list[list[str]]:
    """The best fit's coefficients, without the slopes that are zero."""
    best = path["best"]
    target, ones = targets_of(best)[0], int(best["plan"]["intercept"])
    records = [each for i, each in enumerate(target["records"]) if each["coef"] or i < ones]
    return coefficient_table(best, target | {"records": records})


def path_notes(path: JsonObject) -> list[str]:
    best, found, chosen = path["best"], [], _chosen(path)
    if zeros := best["coef"].count(0):
        found.append(f"Slopes that are zero are not listed: {zeros:,} of {len(best['coef']):,}.")
    if chosen == len(path["alphas"]) - 1 > 0:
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


@dataclass(frozen=True)
class Curve:
    name: str
    values: list[float]
    colour: str | None
    """Only the largest few have one, and are in the legend."""


@dataclass(frozen=True)
class PathChart:
    """What the plot shows, whether matplotlib draws it or SVG does."""

    title: str
    alphas: list[float]
    chosen: int
    curves: list[Curve]
    """The largest first."""
    value_axis: str
    errors: list[float]
    band: tuple[list[float], list[float]]


def path_chart(path: JsonObject) -> PathChart:
    best, columns = path["best"], [*zip(*path["coefs"], strict=True)]
    spreads, chosen = best["model"]["spreads"], _chosen(path)
    if mixed := in_mixed_units(spreads):
        columns = [tuple(v * s for v in each) for each, s in zip(columns, spreads, strict=True)]
    used = [j for j, each in enumerate(columns) if any(each)]
    used.sort(key=lambda j: (abs(columns[j][chosen]), max(map(abs, columns[j]))), reverse=True)
    colours = [*_COLOURS, *[None] * _MAX_CURVES][:_MAX_CURVES]
    curves = [
        Curve(shortened(path["feature_names"][j], _MAX_NAME), [*columns[j]], colour)
        for j, colour in zip(used, colours, strict=False)
    ]
    title = shortened(best["target_names"][0], 2 * _MAX_NAME)
    title += f": the {_MAX_CURVES} largest of {len(used):,}" * (len(used) > _MAX_CURVES)
    errors = [*zip(path["cv_error"], map(_std_error, path["fold_errors"]), strict=True)]
    band = [mean - std for mean, std in errors], [mean + std for mean, std in errors]
    axis = "coefficient" + STANDARDISED * mixed
    return PathChart(title, path["alphas"], chosen, curves, axis, path["cv_error"], band)


def _chosen(path: JsonObject) -> int:
    return int(path["alphas"].index(path["alpha"]))


def _std_error(fold_errors: list[float]) -> float:
    return stdev(fold_errors) / math.sqrt(len(fold_errors))
