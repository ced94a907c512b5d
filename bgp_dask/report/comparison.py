"""The demo's fit beside the exact answer."""

from .layout import number_text, paragraph, table
from .summary import fit_heading
from .text import Values


def describe_comparison(fit: Values) -> str:
    intercept = (fit["intercept"], fit["intercept_sketch_error"], fit["exact_intercept"])
    low, high = fit["intercept_interval"]
    rows = [
        [fit["target_names"][0], "coef", "sketch error", "exact", "in 95% interval"],
        ["(intercept)", *_figures(*intercept), "yes" if low <= intercept[2] <= high else "no"],
    ]
    held, singles = 0, []
    for j, name in enumerate(fit["feature_names"]):
        exact, (low, high) = fit["exact_coef"][j], fit["interval"][j]
        figures = _figures(fit["coef"][j], fit["sketch_error"][j], exact)
        held += low <= exact <= high
        rows.append([name, *figures, "yes" if low <= exact <= high else "no"])
        if name in fit["single_flight"]:
            singles.append("{} is {} ± {}, against an exact {}".format(name, *figures))
    kept = fit["plan"]["sketch_rows"] / fit["n_rows"]
    notes = [
        f"The 95% intervals hold {held} of the {len(fit['coef'])} exact slopes. The dummies of one "
        "category share a baseline, so they tend to hit or miss together.",
        f"A destination with a single flight would be missing from {1 - kept:.0%} of random "
        f"samples as large as this sketch. Here {'; '.join(singles)}.",
        f"The fit took {fit['seconds']:.1f} s on {fit['workers']} workers, their start-up and any "
        "compiling included.",
    ]
    return "\n\n".join([fit_heading(fit), table(rows), *map(paragraph, notes)])


def _figures(coef: float, error: float | None, exact: float) -> list[str]:
    return [number_text(coef, 5), number_text(error, 3), number_text(exact, 5)]
