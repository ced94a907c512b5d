"""The plot, the notebook HTML and the report, read back from matplotlib and from Chromium."""

import base64
import io
import itertools
import json
import os
import shutil
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from PIL import Image

import bgp_dask as bgp
from bgp_dask.report import html

from ..helpers.processes import bgp_dask

MARKUP = [
    "<script>ran = 1</script>",
    '"><img src=absent.png>&amp;',
    r"$\frac{$ and $x^2$ \$",
]
TARGET = "</title></svg><b>$y^$"
MIDDLE = "e.getBBox().x + e.getBBox().width / 2"
CHROMIUM_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --remote-debugging-pipe"
)


def page_of(fit):
    return html.report_page(fit.to_dict())


class Browser:
    """One tab of headless Chromium, driven through the DevTools protocol on a pipe."""

    def __init__(self, process, folder):
        self.process, self.folder, self.ids = process, folder, itertools.count(1)
        self.unread, self.events, self.session = b"", [], {}
        tab = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **tab)
        self.call("Page.enable")
        self.call("Network.enable")
        # The page's policy is a second defence, which must not hide a failure of the first.
        self.call("Page.setBypassCSP", enabled=True)
        size = {"width": 1100, "height": 1500, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def receive(self):
        while b"\0" not in self.unread:
            more = self.process.stdout.read1()
            assert more, "Chromium has quit"
            self.unread += more
        message, self.unread = self.unread.split(b"\0", 1)
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, **params):
        request = {"id": next(self.ids), "method": method, "params": params} | self.session
        self.process.stdin.write(json.dumps(request).encode() + b"\0")
        self.process.stdin.flush()
        while (reply := self.receive()).get("id") != request["id"]:
            pass
        assert "result" in reply, reply
        return reply["result"]

    def happened(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def open(self, text):
        """Shows this HTML, which must run no script and ask for no other file."""
        path = self.folder / f"page-{next(self.ids)}.html"
        path.write_text(text, encoding="utf-8")
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        loaded = f"location.href == '{path.as_uri()}' && document.readyState == 'complete'"
        while not self.evaluate(loaded):
            pass
        asked = [sent["request"]["url"] for sent in self.happened("Network.requestWillBeSent")]
        assert [url for url in asked if not url.startswith("data:")] == [path.as_uri()]
        assert self.evaluate("[typeof ran, document.scripts.length]") == ["undefined", 0]

    def evaluate(self, expression):
        reply = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"]["value"]

    def each(self, selector, expression="e.textContent"):
        return self.evaluate(f"[...document.querySelectorAll({selector!r})].map(e => {expression})")

    def rows(self, table):
        return self.each(f"{table} tbody tr", "[...e.cells].map(cell => cell.textContent)")

    def read_off(self, selector, place, panel, scale=float):
        """Where marks lie on an axis, as a reader would tell from its ticks."""
        ticks = self.each(
            ".ticks",
            "[...e.querySelectorAll('text')].map(t => [+t.getAttribute('x'), +t.textContent])",
        )[panel]
        line = np.polyfit([x for x, _ in ticks], [scale(value) for _, value in ticks], 1)
        return np.polyval(line, self.each(selector, place))

    def screenshot(self, name):
        picture = base64.b64decode(self.call("Page.captureScreenshot")["data"])
        (self.folder / f"{name}.png").write_bytes(picture)
        return np.asarray(Image.open(io.BytesIO(picture)).convert("RGB"))


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    if not (program := next(found, None)):
        pytest.skip("no Chromium on PATH")
    folder = tmp_path_factory.mktemp("browser")
    flags = [*CHROMIUM_FLAGS.split(), f"--user-data-dir={folder / 'profile'}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)  # it will not start as root otherwise
    # Chromium reads the protocol from descriptor 3, and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >&2', "sh", program, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Browser(process, folder)
        finally:
            process.terminate()


@pytest.fixture(autouse=True)
def _no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(20_000, 3)), columns=MARKUP)
    table[TARGET] = table.to_numpy() @ [1, -0.3, 0.05] + 4 + 2 * rng.normal(size=len(table))
    return table


@pytest.fixture(scope="module")
def three(frame):
    return bgp.lstsq(frame, TARGET, intercept=True, seed=2**52 + 1)


@pytest.fixture(scope="module")
def thousand():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(4096, 1000))
    b = A @ rng.normal(size=1000) + 8 * rng.normal(size=len(A))
    return bgp.lstsq(A, b, sketch_rows=2048, seed=1)


@pytest.fixture(scope="module")
def collinear(frame):
    """Two targets, refined, and the first and last features are unidentified."""
    table = frame.assign(twice=2 * frame[MARKUP[0]], other=np.cos(np.arange(len(frame))))
    with pytest.warns(bgp.BGPWarning, match="collinear"):
        return bgp.lstsq(
            table, [TARGET, "other"], intercept=True, accuracy="full", method="butterfly", seed=1
        )


@pytest.fixture(scope="module")
def ridge(frame):
    return bgp.lstsq(frame, TARGET, ridge=30.0, seed=1)


def top_to_bottom(fit):
    return np.argsort(-fit.coef) if len(fit.coef) > 40 else np.arange(len(fit.coef))


def assert_apart(boxes):
    """Labels, as (top, bottom) in order, do not run into each other."""
    assert len(boxes) > 1
    assert all(above[1] <= below[0] for above, below in itertools.pairwise(boxes))


@pytest.mark.parametrize("size", ["three", "thousand"])
def test_the_page_draws_and_lists_the_fit(browser, size, request):
    fit = request.getfixturevalue(size)
    browser.open(page_of(fit))
    order = top_to_bottom(fit)
    pixel = np.ptp([0, *fit.conf_int().ravel()]) / 400
    dots = browser.read_off(".coef circle", MIDDLE, 0)
    np.testing.assert_allclose(dots, fit.coef[order], atol=pixel)
    for kind in ("interval", "conf_int"):
        ends = [browser.read_off(f".{kind} line", f"e.x{end}.baseVal.value", 0) for end in "12"]
        np.testing.assert_allclose(np.transpose(ends), getattr(fit, kind)()[order], atol=pixel / 4)
    for kind in ("sketch_error", "std_error"):
        sizes = 10 ** browser.read_off(f".{kind} > *", MIDDLE, 1, np.log10)
        np.testing.assert_allclose(sizes, getattr(fit, kind)[order], rtol=0.01)
    dot_at = dict(zip(browser.each(".coef circle", "e.getAttribute('cy')"), order, strict=True))
    for height, name in browser.each("[text-anchor=end]", "[e.getAttribute('y'), e.textContent]"):
        assert name == fit.feature_names[dot_at[height]]

    rows = browser.rows(".coefficients")[fit.plan.intercept :]
    assert [row[0] for row in rows] == fit.feature_names
    listed = np.array([row[1:4] for row in rows], dtype=float)
    np.testing.assert_allclose(listed.T, [fit.coef, fit.sketch_error, fit.std_error], rtol=0.006)
    facts = dict(browser.rows(".facts"))
    assert facts["seed"] == str(fit.seed)
    assert facts["sketch"].startswith(f"{fit.plan.sketch_rows:,} rows")

    box = "[e.getBoundingClientRect().top, e.getBoundingClientRect().bottom]"
    assert_apart(browser.each("[text-anchor=end]", box))
    assert min(browser.each("svg text", "e.getBBox().x")) >= 0
    assert not any(browser.each(".scroll", "e.scrollWidth > e.clientWidth"))
    picture = browser.screenshot(size)
    for colour in [(0xD9, 0x73, 0x0D), (0x2B, 0x7B, 0xBA)]:
        assert (picture == colour).all(axis=2).sum() > 100


def test_markup_in_names_stays_text_from_file_to_report(browser, frame, three, tmp_path):
    source, report = tmp_path / "rows.parquet", tmp_path / "out.html"
    frame.to_parquet(source)
    done = bgp_dask("fit", source, "--target", TARGET, "--seed", three.seed, "--report", report)
    assert done.returncode == 0, done.stderr
    browser.open(report.read_text(encoding="utf-8"))
    listed = [float(row[1]) for row in browser.rows(".coefficients")]
    np.testing.assert_allclose(listed, [three.intercept, *three.coef], rtol=1e-5)
    assert browser.each("img, b") == []
    assert browser.evaluate("document.title").endswith(TARGET)
    assert browser.each("h2")[0].endswith(TARGET)
    assert browser.each("svg", "e.getAttribute('aria-label')")[0].count(TARGET) == 1
    assert [tip.rsplit(": ", 1)[0] for tip in browser.each("circle title")] == MARKUP


def test_the_browser_would_notice_markup_that_got_through(browser):
    for markup in MARKUP[:2]:
        with pytest.raises(AssertionError):
            browser.open(markup)


def test_each_target_has_its_section_and_each_pass_its_dot(browser, collinear):
    browser.open(page_of(collinear))
    assert browser.each("h2")[:2] == [f"Coefficients for {name}" for name in (TARGET, "other")]
    rows = np.array(browser.rows(".coefficients")).reshape(2, 5, -1)[:, 1:]
    np.testing.assert_allclose(rows[..., 1].astype(float), collinear.coef.T, rtol=1e-5)
    assert (rows[..., 2] == "n/a").tolist() == [[True, False, False, True]] * 2
    assert browser.each(".coef text") == ["×"] * 4
    assert (len(browser.each(".conf_int line")), browser.each(".interval line")) == (4, [])
    moves = 10 ** browser.read_off(".passes > *", MIDDLE, -1, np.log10)
    assert len(moves) > 0
    np.testing.assert_allclose(moves, collinear.corrections, rtol=0.02)
    assert dict(browser.rows(".facts"))["passes"] == str(collinear.passes)
    browser.screenshot("collinear")


def test_a_ridge_page_claims_no_confidence(browser, ridge):
    browser.open(page_of(ridge))
    assert (len(browser.each(".interval line")), browser.each(".conf_int line")) == (3, [])
    assert browser.each("thead th") == [TARGET, "coef", "sketch error", "std error (est.)"]


def test_a_fit_that_did_not_converge_says_so(browser, collinear):
    stalled = {"converged": False, "corrections": [0.5, 0.0, float("nan"), 1e-300]}
    browser.open(html.report_page(collinear.to_dict() | stalled))
    assert browser.each(".alarm")[0].startswith("NOT CONVERGED")
    moves = 10 ** browser.read_off(".passes > *", MIDDLE, -1, np.log10)
    np.testing.assert_allclose(moves, [0.5, 1e-300], rtol=0.2)


@pytest.mark.parametrize("scale", [0, 1e-150, 1e150])
@pytest.mark.parametrize("rows", [2, 50])
def test_degenerate_fits_can_be_drawn(browser, scale, rows):
    A = np.random.default_rng(2).normal(size=(rows, 2))
    fit = bgp.lstsq(A, scale * np.cos(np.arange(rows)))
    browser.open(page_of(fit))
    places = browser.each(".coef > *", "e.getBBox().x")
    assert len(places) == 2
    assert all(220 < x < 680 for x in places)
    figure = fit.plot()
    figure.canvas.draw()
    low, high = figure.axes[0].get_xlim()
    assert low <= fit.coef.min() <= fit.coef.max() <= high


def test_notebook_html(browser, three, thousand):
    browser.open(f"<meta charset=utf-8>{three._repr_html_()}")
    assert [row[0] for row in browser.rows("table")] == ["(intercept)", *MARKUP]
    assert all(browser.each("th", "!!e.closest('.tex2jax_ignore.mathjax_ignore')"))
    browser.screenshot("notebook")
    browser.open(thousand._repr_html_())
    assert len(browser.rows("table")) == 60
    assert any("first 60 of 1,000 coefficients" in line for line in browser.each("p"))


def test_notebook_html_of_a_plan_and_a_sketch(browser, frame):
    sketch = bgp.sketch(frame, TARGET, sketch_rows=256, seed=3)
    for shown in (sketch.plan, sketch):
        browser.open(f"<meta charset=utf-8>{shown._repr_html_()}")
        facts = dict(browser.rows(".facts"))
        assert facts["sketch"] == "256 rows, each pooled from 128"
    assert (facts["features"], facts["targets"]) == (", ".join(MARKUP), TARGET)


def test_unprintable_names_are_spelled_out(three):
    values = three.to_dict() | {"feature_names": ["a\nb", "\u202eab", "\udc80"]}
    for text in (html.report_page(values), html.fit_fragment(values)):
        assert all(name in text.encode() for name in (rb">a\nb<", rb">\u202eab<", rb">\udc80<"))


def drawn(ax):
    """The ends of each kind of bar."""
    return {
        "interval" if "exact" in bars.get_label() else "conf_int": np.array(bars.get_segments())
        for bars in ax.collections
    }


def names_on(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


@pytest.mark.parametrize("size", ["three", "thousand"])
def test_the_plot_draws_the_fit(size, request):
    fit = request.getfixturevalue(size)
    figure, order = fit.plot(), top_to_bottom(fit)
    figure.canvas.draw()
    left, right = figure.axes
    np.testing.assert_array_equal(left.lines[1].get_xydata().T, [fit.coef[order], np.sort(order)])
    for kind in ("interval", "conf_int"):
        np.testing.assert_array_equal(drawn(left)[kind][..., 0], getattr(fit, kind)()[order])
    errors = {line.get_label(): line.get_xdata() for line in right.lines}
    np.testing.assert_array_equal(errors["sketch error"], fit.sketch_error[order])
    np.testing.assert_array_equal(errors["std error"], fit.std_error[order])
    assert names_on(left) == [fit.feature_names[order[row]] for row in left.get_yticks()]
    boxes = [label.get_window_extent() for label in left.get_yticklabels()]
    assert_apart([(-box.y1, -box.y0) for box in boxes])
    assert min(box.x0 for box in boxes) >= 0


def test_names_are_never_read_as_mathematics(three):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        three.plot().savefig(picture := io.StringIO(), format="svg")
    assert f">{MARKUP[2]}<" in picture.getvalue()
    assert "$y^$<" in picture.getvalue()
    with matplotlib.rc_context({"text.usetex": True}):
        ax = pyplot.subplots()[1]
        three.plot(ax=ax)
        assert not any(label.get_usetex() for label in ax.get_yticklabels())


def test_choosing_features_a_target_and_axes(collinear):
    figure, ax = pyplot.subplots()
    assert collinear.plot(features=[2, "(intercept)", -3], target="other", ax=ax) is figure
    assert figure.axes == [ax]
    assert (ax.get_title("left"), names_on(ax)) == ("other", [MARKUP[2], "(intercept)", MARKUP[1]])
    expected = [collinear.coef[2, 1], collinear.intercept[1], collinear.coef[1, 1]]
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), expected)
    assert names_on(collinear.plot(features="twice", target=1).axes[0]) == ["twice"]


def test_bars_that_do_not_exist_are_not_drawn(collinear, ridge):
    ax = collinear.plot().axes[0]
    assert list(drawn(ax)) == ["conf_int"]
    assert drawn(ax)["conf_int"][:, 0, 1].tolist() == [1, 2]
    assert (ax.lines[2].get_marker(), list(ax.lines[2].get_ydata())) == ("x", [0, 3])
    assert list(drawn(ridge.plot().axes[0])) == ["interval"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": ["absent"]}, "no feature 'absent'"),
        ({"features": [3]}, "no feature 3"),
        ({"features": [True, False, True]}, "no feature True"),
        ({"features": []}, "empty"),
        ({"target": 1}, "no target 1"),
        ({"ax": "left"}, "one matplotlib Axes"),
    ],
)
def test_bad_choices_are_refused(three, options, message):
    with pytest.raises(bgp.BGPError, match=message):
        three.plot(**options)
    assert pyplot.get_fignums() == []


def test_only_the_plot_needs_matplotlib(three):
    script = """
import json, sys
sys.modules.update(matplotlib=None, pandas=None)
from bgp_dask.report import html, plots
values = json.load(sys.stdin)
print(html.report_page(values).count("<svg "))
plots.coefficient_figure(values)
"""
    command, values = [sys.executable, "-c", script], json.dumps(three.to_dict())
    done = subprocess.run(command, input=values, capture_output=True, text=True, check=False)
    assert done.stdout == "1\n"
    assert 'MissingExtra: Plotting needs the extra "bgp-dask[plot]"' in done.stderr


def test_a_fit_without_slopes_has_an_empty_plot(frame):
    data = frame.assign(z=frame[TARGET], firm=np.arange(len(frame)) % 7)
    bgp.regress("z ~ 1 | firm", data).plot().canvas.draw()


def test_the_users_own_legend_entries_stay(three):
    ax = pyplot.subplots()[1]
    ax.plot([0], [0], label="mine")
    three.plot(ax=ax)
    assert [text.get_text()[:4] for text in ax.get_legend().get_texts()] == ["mine", "95% ", "95% "]


def test_a_plot_says_when_it_shows_one_of_several_targets(collinear):
    assert "the first of 2 targets" in collinear.plot().axes[0].get_title("left")
