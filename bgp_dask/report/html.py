"""HTML for notebooks, and the report: one page that needs no other file."""

from collections.abc import Iterable
from dataclasses import replace
from html import escape

from ..options import JsonObject
from .charts import coefficient_chart, convergence_chart, path_chart
from .layout import printable
from .models import is_glm
from .paths import kept_table, path_notes, path_table, validation_line
from .summary import coefficient_table, fit_heading, footer, notes, targets_of
from .svg import chart_svg
from .text import plan_facts

_MAX_NOTEBOOK_ROWS, _MAX_NOTEBOOK_TARGETS = 60, 5

# Colours are inherited or translucent, to suit a light or a dark theme.
_STYLE = """
.bgp-dask table { border-collapse: collapse; margin: .6em 0; font-variant-numeric: tabular-nums }
.bgp-dask th, .bgp-dask td { padding: .2em .7em; border-bottom: 1px solid #8884 }
.bgp-dask td, .bgp-dask thead th { text-align: right; white-space: nowrap }
.bgp-dask tr > th:first-child { text-align: left; white-space: pre-wrap; overflow-wrap: anywhere;
  min-width: 9em }
.bgp-dask tbody th { font-weight: normal }
.bgp-dask .facts td { text-align: left; white-space: normal; overflow-wrap: anywhere }
.bgp-dask .scroll { overflow: auto }
.bgp-dask p { margin: .3em 0 }
.bgp-dask .alarm { color: #d03030; font-weight: bold }
"""
_PAGE_STYLE = """
:root { color-scheme: light dark }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 980px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.5em } h2 { font-size: 1.15em; margin-top: 1.8em; overflow-wrap: anywhere }
svg { display: block; min-width: 640px; overflow: visible }
.coefficients { width: 100%; font-size: .87em }
thead th { position: sticky; top: 0; background: Canvas }
@media screen { .scroll:has(table) { max-height: 36em } }
"""
CONTENT_SECURITY_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def fit_fragment(fit: JsonObject) -> str:
    """Return a fit as HTML for a notebook. A long one is cut short, and says so."""
    targets = targets_of(fit)
    parts = [_heading(fit)]
    for target in targets[:_MAX_NOTEBOOK_TARGETS]:
        header, *rows = coefficient_table(fit, target)
        parts += [
            _coefficients(header, rows[:_MAX_NOTEBOOK_ROWS]),
            _truncation_note(len(rows), _MAX_NOTEBOOK_ROWS, "coefficients"),
            _paragraphs(footer(fit, target)),
        ]
    parts += [
        _truncation_note(len(targets), _MAX_NOTEBOOK_TARGETS, "targets"),
        _paragraphs(notes(fit)),
    ]
    return _fragment(parts)


def path_fragment(path: JsonObject) -> str:
    """Return a penalty path as HTML for a notebook."""
    best = path["best"]
    header, *rows = kept_table(path)
    return _fragment(
        [
            _heading(best) + _paragraphs([validation_line(path)]),
            _scrolling(chart_svg(path_chart(path))),
            _coefficients(header, rows[:_MAX_NOTEBOOK_ROWS]),
            _truncation_note(len(rows), _MAX_NOTEBOOK_ROWS, "coefficients", "path"),
            _paragraphs(footer(best, targets_of(best)[0]) + path_notes(path)),
        ]
    )


def facts_fragment(title: str, facts: dict[str, str]) -> str:
    """Return a title and a table of labelled facts as HTML for a notebook."""
    return _fragment([f"<p><strong>{_escaped(title)}</strong></p>", _facts(facts)])


def report_page(values: JsonObject) -> str:
    """Return a whole page for a fit or a penalty path, with no script and no other file."""
    fit = values.get("best", values)
    sections = _fit_sections(fit) if fit is values else _path_sections(values)
    parts = ["<h1>bgp-dask report</h1>", _heading(fit), *sections]
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{CONTENT_SECURITY_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<link rel="icon" href="data:,">',  # or a browser would ask the server for one
            f"<title>bgp-dask report: {_escaped(', '.join(fit['target_names']))}</title>",
            f"<style>{_STYLE}{_PAGE_STYLE}</style>\n</head>",
            '<body class="bgp-dask">',
            *parts,
            "</body>\n</html>\n",
        ]
    )


def _fit_sections(fit: JsonObject) -> list[str]:
    parts = []
    for target in targets_of(fit):
        header, *rows = coefficient_table(fit, target)
        parts += [
            f"<h2>Coefficients for {_escaped(target['name'])}</h2>",
            _scrolling(chart_svg(replace(coefficient_chart(fit, target), title=""))),
            _coefficients(header, rows),
            _paragraphs(footer(fit, target)),
        ]
    if remarks := notes(fit):
        parts += ["<h2>Notes</h2>", _paragraphs(remarks)]
    parts += ["<h2>Convergence</h2>", _convergence(fit), "<h2>Plan</h2>", _facts(_run_facts(fit))]
    return parts


def _path_sections(path: JsonObject) -> list[str]:
    best, kept, steps = path["best"], kept_table(path), path_table(path, None)
    return [
        _paragraphs([validation_line(path)]),
        "<h2>Path</h2>",
        _scrolling(chart_svg(path_chart(path))),
        "<h2>Coefficients at the chosen alpha</h2>",
        _coefficients(kept[0], kept[1:]),
        _paragraphs(footer(best, targets_of(best)[0])),
        "<h2>Notes</h2>",
        _paragraphs(path_notes(path)),
        "<h2>Held-out errors</h2>",
        _coefficients(steps[0], steps[1:]),
        "<h2>Rows in each fold</h2>",
        _facts({label: f"{rows:,}" for label, rows in path["fold_rows"].items()}),
    ]


def _heading(fit: JsonObject) -> str:
    *lines, last = fit_heading(fit).splitlines()
    return _paragraphs(lines) + _paragraphs([last], "" if fit["converged"] else ' class="alarm"')


def _convergence(fit: JsonObject) -> str:
    if fit["corrections"]:
        return _scrolling(chart_svg(convergence_chart(fit["corrections"])))
    if is_glm(fit):
        outcome = "converged" if fit["converged"] else "did not converge"
        return _paragraphs([f"Newton's method {outcome}. The data was read {fit['passes']} times."])
    if fit["plan"]["exact"]:
        return _paragraphs(["The fit was solved exactly, so there was nothing to refine."])
    return _paragraphs(["No pass refined this fit: it is the sketch's own solution."])


def _run_facts(fit: JsonObject) -> dict[str, str]:
    return plan_facts(fit["plan"]) | {
        "passes": str(fit["passes"]),  # the plan counts only the sketch's
        "accuracy asked for": fit["accuracy"],
        "standard errors": fit["cov"],
        "seed": str(fit["seed"]),
    }


def _fragment(parts: list[str]) -> str:
    # The last two classes stop a notebook's MathJax from reading $…$ in a name as TeX.
    opening = f'<div class="bgp-dask tex2jax_ignore mathjax_ignore"><style>{_STYLE}</style>'
    return "\n".join([opening, *filter(None, parts), "</div>"])


def _truncation_note(count: int, limit: int, things: str, name: str = "fit") -> str:
    remark = f"These are the first {limit} of {count:,} {things}. print({name}) shows them all."
    return _paragraphs([remark]) if count > limit else ""


def _coefficients(header: list[str], rows: list[list[str]]) -> str:
    head = "".join(f'<th scope="col">{_escaped(cell)}</th>' for cell in header)
    return _scrolling(
        f'<table class="coefficients"><thead><tr>{head}</tr></thead>{_body(rows)}</table>'
    )


def _facts(facts: dict[str, str]) -> str:
    return f'<table class="facts">{_body(map(list, facts.items()))}</table>'


def _body(rows: Iterable[list[str]]) -> str:
    def row(name: str, *cells: str) -> str:
        figures = "".join(f"<td>{_escaped(cell)}</td>" for cell in cells)
        return f'<tr><th scope="row">{_escaped(name)}</th>{figures}</tr>\n'

    return f"<tbody>\n{''.join(row(*cells) for cells in rows)}</tbody>"


def _scrolling(content: str) -> str:
    return f'<div class="scroll" tabindex="0">{content}</div>'


def _paragraphs(lines: list[str], attributes: str = "") -> str:
    return "".join(f"<p{attributes}>{_escaped(line)}</p>" for line in lines)


def _escaped(text: str) -> str:
    return escape(printable(text))
