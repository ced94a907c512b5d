"""A formula's fit on the command line, in its summary, and in its report and plot."""

import html
import json

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import bgp_dask as bgp
from bgp_dask.report.charts import coefficient_chart
from bgp_dask.report.html import report_page
from bgp_dask.report.summary import targets_of

from ..helpers.inputs import save
from ..helpers.panels import dense, panel, write_files
from ..helpers.processes import bgp_dask

DATA = panel()
FORMULA = "y ~ x + log(z) + sector | firm + year"


def test_the_command_is_the_function(tmp_path, client):
    source, page = write_files(DATA, tmp_path / "lake"), tmp_path / "fit.html"
    flags = ["--where", "year >= 2007", "--cluster", "firm,shift", "--weights", "1 / w", "--json"]
    flags += ["--report", page, "--progress", "--scheduler", client.scheduler.address]
    done = bgp_dask("regress", FORMULA, source, *flags)
    fit = bgp.regress(
        FORMULA, DATA, where="year >= 2007", cluster=["firm", "shift"], weights="1 / w"
    )
    printed = json.loads(done.stdout)
    for name in ("coef", "std_error", "n_rows", "n_clusters", "r_squared_within"):
        np.testing.assert_allclose(printed[name], getattr(fit, name))
    assert "100%" in done.stderr
    assert page.read_text() == report_page(printed)


def test_the_command_takes_named_arrays_and_points_at_a_slip(tmp_path):
    X, y = DATA[["x", "z"]].to_numpy(), DATA.y.to_numpy()
    arrays = {"X": save(tmp_path / "X.zarr", X), "y": save(tmp_path / "y.zarr", y)}
    done = bgp_dask("regress", "y ~ X", json.dumps(arrays))
    assert done.stdout == bgp.regress("y ~ X", arrays).summary() + "\n"
    done = bgp_dask("regress", "y ~ lg(X)", json.dumps(arrays))
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.endswith("Did you mean 'log'?\n  y ~ lg(X)\n      ^\n")


def test_the_summary_and_the_report_describe_the_model():
    name = "<script>ran = 1</script>"
    data = DATA.assign(**{name: DATA.firm}, x=DATA.x.where(DATA.index > 1))
    data.loc[5, "year"], data.loc[6:8, "z"] = 2030, 0
    formula, where = f"y ~ x + log(z) | `{name}` + year", "sector != '</p><b>'"
    with pytest.warns(bgp.BGPWarning, match="Rows were dropped"):
        fit = bgp.regress(formula, data, where=where, cluster=name)
    lines = [
        "Least squares on 2,994 rows",
        f"Formula: {formula}",
        f"Where: {where}",
        f"Absorbed effects: {name} (60 levels), year (12 levels)",
        f"Errors clustered by: {name} (60 clusters)",
        "Rows dropped because a value is missing: 2",
        "Rows dropped because log(z) is not finite: 3",
        "Rows dropped as singletons: 1",
        f"R² {fit.r_squared:.4g} overall and {fit.r_squared_within:.4g} within",
    ]
    values = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    for page in (report_page(values), fit._repr_html_()):
        assert "<script" not in page
        assert "<b>" not in page
        for line in lines:
            assert line in fit.summary()
            assert html.escape(line) in page


@pytest.mark.parametrize("formula", ["y ~ 1 | firm", "y ~ year | year", "y ~ x + I(2 * x)"])
@pytest.mark.filterwarnings("ignore:.*collinear")
def test_a_fit_with_nothing_to_draw_still_has_a_report(formula):
    fit = bgp.regress(formula, DATA, cluster="firm")
    assert html.escape(formula) in report_page(fit.to_dict())
    assert len(fit.table()) == len(fit.covariance())


def test_mixed_units_do_not_flatten_the_plot():
    def drawn(fit):
        panel = coefficient_chart(values := fit.to_dict(), targets_of(values)[0]).panels[0]
        return panel.visible_marks()[-1].x, panel.x.label

    fit = bgp.regress("y ~ I(x * 1e6) + I(log(z) / 1000)", DATA)
    slopes = dense("scale(y) ~ scale(x) + scale(log(z))", DATA).params[1:]
    np.testing.assert_allclose(drawn(fit)[0], slopes)
    assert "SD of its term" in report_page(fit.to_dict())
    matplotlib.use("agg")
    figure = fit.plot()
    assert figure.axes[0].get_xlabel() == drawn(fit)[1]
    assert np.ptp(figure.axes[0].get_xlim()) < 2 * np.ptp([0, *slopes])
    pyplot.close(figure)
    alike = bgp.regress("y ~ x + log(z)", DATA)
    assert drawn(alike) == ([*alike.coef], "coefficient")
