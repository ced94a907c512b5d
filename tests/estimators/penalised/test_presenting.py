"""A path on the command line, in its summary, and in its report and plot."""

import html
import json
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from typer.testing import CliRunner

import bgp_dask as bgp
from bgp_dask.cli.app import app
from bgp_dask.report.html import report_page

from ...helpers.inputs import save
from ...helpers.panels import panel, write_files
from ...helpers.penalties import assert_same_path
from ...helpers.processes import bgp_dask

DATA = panel(n=300)
FORMULA = "y ~ x + log(z) + w + C(shift)"


def test_the_command_is_the_function(tmp_path, client):
    source, page = write_files(DATA, tmp_path / "lake"), tmp_path / "path.html"
    flags = ["--l1-ratio", "0.5", "--folds", "3", "--seed", "7", "--no-standardize", "--json"]
    flags += ["--where", "year > 2005", "--report", page, "--scheduler", client.scheduler.address]
    printed = json.loads(bgp_dask("path", FORMULA, source, *flags).stdout)
    options = {"l1_ratio": 0.5, "folds": 3, "seed": 7, "standardize": False, "where": "year > 2005"}
    assert_same_path(printed, bgp.penalty_path(FORMULA, DATA, **options))
    assert page.read_text() == report_page(printed)


def test_the_command_takes_arrays_alphas_and_a_column_of_folds(tmp_path):
    values = {"X": DATA[["x", "z"]], "y": DATA.y, "k": DATA.firm % 3}
    arrays = {name: save(tmp_path / name, each.to_numpy()) for name, each in values.items()}
    command = ["path", "y ~ X", json.dumps(arrays), "--folds", "k", "--alphas"]
    expected = bgp.penalty_path("y ~ X", arrays, folds="k", alphas=[1, 0.01])
    assert CliRunner().invoke(app, [*command, "1e-2, 1"]).stdout == f"{expected}\n"
    assert "takes numbers" in str(CliRunner().invoke(app, [*command, "1;2"]).exception)


def test_the_summary_lists_what_is_kept():
    path = bgp.penalty_path(FORMULA, DATA, alphas=[2, 0.5, 0.2], seed=1)
    text, kept = path.summary(), np.count_nonzero(path.best.coef)
    assert text.startswith("Lasso (alpha 0.2, standardised) on 300 rows, 13 features")
    assert "Chosen among 3 alphas by 5 folds dealt by seed 1" in text
    std_error = path.fold_errors[2].std(ddof=1) / np.sqrt(5)
    assert re.search(rf"0.2 \(chosen\) +{kept} +{path.cv_error[2]:.6g} +{std_error:.3g}\n", text)
    for name, value in zip(path.feature_names, path.best.coef, strict=True):
        assert bool(re.search(rf"\n{re.escape(name)} +{value:.6g}\n", text)) == bool(value)
    assert f"not listed: {13 - kept} of 13" in text
    assert "The smallest alpha did best" in text
    assert "std error" not in path.best.summary()


def test_the_plot_and_the_report_draw_the_path():
    path = bgp.penalty_path(FORMULA, DATA, seed=1)
    matplotlib.use("agg")
    upper, lower = (figure := path.plot()).axes
    *curves, chosen = upper.lines
    assert sorted(tuple(line.get_ydata()) for line in curves) == sorted(map(tuple, path.coefs.T))
    np.testing.assert_array_equal(lower.lines[0].get_data(), [path.alphas, path.cv_error])
    assert chosen.get_xdata()[0] == path.alpha
    pyplot.close(figure)

    svg = ElementTree.fromstring(re.search("<svg.*</svg>", report_page(path.to_dict()))[0])
    drawn = dict(zip(path.feature_names, path.coefs.T, strict=True))
    drawn["held-out mean square"] = path.cv_error
    for line in svg.iterfind(".//polyline[title]"):
        x, y = np.array([p.split(",") for p in line.get("points").split()], float).T
        values = drawn.pop(line.find("title").text)
        assert np.corrcoef(x, np.log(path.alphas))[0, 1] < -0.9999
        assert np.ptp(y) < 5 or np.corrcoef(y, values)[0, 1] < -0.999
    assert not drawn
    assert float(svg.find("g[@class='chosen']/line").get("x1")) == x[path.cv_error.argmin()]


@pytest.mark.parametrize("alphas", [None, [0.1], [1e6]])
def test_names_stay_text(alphas):
    name, label = "_$\\x$<script>", "</th><b>"
    data = DATA.assign(**{name: 1e6 * DATA.x, "<i>": np.where(DATA.union, label, "b")})
    path = bgp.penalty_path(f"y ~ `{name}` + z", data, folds="<i>", alphas=alphas)
    values, best = json.loads(json.dumps(path.to_dict(), allow_nan=False)), path.best
    for page in (report_page(values), path._repr_html_(), report_page(values["best"])):
        assert not re.search("<script|<b>|<i>", page)
        assert html.escape(name) in page
    assert html.escape(label) in report_page(values)
    matplotlib.use("agg")
    (figure := path.plot()).canvas.draw()
    assert "SD of its term" in figure.axes[0].get_ylabel()
    if best.coef[0]:
        assert figure.axes[0].get_legend().get_texts()[0].get_text() == name
    pyplot.close(figure)
    pyplot.close(best.plot())
