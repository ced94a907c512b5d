"""The language of formulas, against formulaic."""

import contextlib
import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bgp_dask as bgp
from bgp_dask.data.formulas import with_formula
from bgp_dask.engine.local import LocalRunner
from bgp_dask.estimators.survey import learn_from_data
from bgp_dask.formula.syntax import parse_expression
from bgp_dask.formula.terms import parse_formula
from bgp_dask.formula.tokens import pointing_at_errors
from bgp_dask.options import FamilyOptions, FormulaOptions

from ..helpers.designs import KeptRows
from ..helpers.panels import assert_agree, dense, panel, write_files
from ..helpers.sizes import small_column_summaries

pytestmark = pytest.mark.usefixtures("one_thread")
DATA = panel(n=400).assign(**{"odd name": lambda f: f.w**2, "band": lambda f: f["shift"] % 3})


def design(formula, data):
    def gathered(dataset, spec):
        spec = dataset.run(learn_from_data(dataset, spec))
        (total,) = dataset.reduce(KeptRows(spec))
        frame = pd.DataFrame(np.vstack(total.value)[:, :-1], columns=spec.names)
        if spec.intercept:
            frame.insert(0, "Intercept", 1.0)
        return frame

    options = FormulaOptions(), FamilyOptions()
    return with_formula(gathered, formula, data, *options, LocalRunner(None))


def assert_same_design(formula, data=DATA):
    ours, theirs = design(formula, data), formulaic.model_matrix(formula, data, context={}).rhs
    assert [*ours.columns] == [*theirs.columns]
    np.testing.assert_allclose(ours, theirs.astype(float), 1e-9, 1e-11)


FACTORS = [
    *["x", "z", "union", "sector", "C(band)", "C(union)", "`odd name`", "log(z)", "np.sqrt(w)"],
    *["I(z**2)", "{x-2*z}", "I(-(x+z)/w)", "I(z>1)", "center(x)", "scale(z)", "poly(w,2)"],
    *["bs(z,df=4)", "C(sector,contr.treatment('mill'))", "C(day.dt.quarter)", "log(`odd name`)"],
    "bs(w, df=4, degree=2, include_intercept=True)",
]
terms = st.recursive(
    st.sampled_from(FACTORS),
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from("+*:/"), inner),
    max_leaves=4,
)


@settings(max_examples=120)
@given(st.lists(terms, min_size=1, max_size=3), st.sampled_from(["", " - 1", " + 0", " - z + w"]))
def test_design_matrices_are_formulaics(some, ending):
    assert_same_design(f"y ~ {' + '.join(some)}{ending}")


@pytest.mark.parametrize(
    "terms",
    [
        "(x + z + sector)**2",
        "0 + sector:C(band)",
        "x * z * w - x:z",
        "poly(z, 3, raw=True) + poly(x, degree=5)",
        "bs(z, knots=[1, 2], degree=2) + bs(w, df=6, lower_bound=0, upper_bound=4)",
        "bs(z, df=5, lower_bound=0.5, upper_bound=2, extrapolation='clip')",
        "bs(z, df=5, lower_bound=0.5, upper_bound=2, extrapolation='extend')",
        "scale(x, center=False) + scale(z, ddof=0) + exp(scale(center(w)))",
        "C(sector, Treatment(reference='shop')) + C(band, contr.treatment(base=2))",
        "I(day.dt.year) + C(day.dt.month) + {day.dt.day} + {day.dt.dayofweek} + {day.dt.dayofyear}",
        "I(day.dt.hour) + Q('odd name') + np.maximum(x, 403) + np.where(z > 1, x, 0)",
        "I((z > 1) & (w < 2)) + I(z ** -1) + I(x // 2 % 3) + I(1e-5 * x) + I(sector == 'mill')",
    ],
)
def test_each_piece_of_syntax(terms):
    assert_same_design(f"y ~ {terms}")


@pytest.mark.parametrize("kind", ["pandas", "parquet"])
def test_times_are_in_utc_which_a_zoned_column_is_warned_of(kind, tmp_path):
    data = DATA.assign(day=DATA.day.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    source = data if kind == "pandas" else write_files(data, tmp_path)
    for terms, where in (("day.dt.hour", None), ("hour(day + 0)", "day > '2000-01-01'")):
        with pytest.warns(bgp.BGPWarning, match="'day' is in the time zone Asia/Tokyo"):
            fit = bgp.regress(f"y ~ {terms}", source, where=where)
        np.testing.assert_allclose(fit.coef, np.polyfit(DATA.day.dt.hour, DATA.y, 1)[0])
    fit = bgp.regress("y ~ hour(day + 9 * 3600)", source, where="day >= '2020-03-01 00:00+09:00'")
    kept = data[data.day >= "2020-03-01"]
    np.testing.assert_allclose(fit.coef, np.polyfit(kept.day.dt.hour, kept.y, 1)[0])


def test_a_dot_is_the_columns_that_have_no_other_part():
    data = DATA[["x", "y", "sector", "w", "firm", "state", "z"]]
    assert_same_design("log(z) ~ . - firm + x:w", data)
    fit = bgp.regress("y ~ . | firm", data, weights="w", cluster="state")
    assert fit.feature_names == ["x", "sector[T.mill]", "sector[T.shop]", "z"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x^2", r"character 6: .*I\(x\*\*2\)"),
        ("y ~ x**2", r"I\(x\*\*2\)"),
        ("y ~ I(x^2)", r"Write \*\*"),
        (
            "y ~ x + secter",
            r"(?s)character 9: .*Did you mean 'sector'\?\n  y ~ x \+ secter\n {10}\^",
        ),
        ("y ~ lg(z)", "no function 'lg'. Did you mean 'log'"),
        ("y ~ bs(x, dff=4)", "Did you mean 'df'"),
        ("y ~ log(sector)", "sector is text"),
        ("sector ~ x", "sector is text"),
        ("y ~ 2 * x", r"I\(2 \* x\)"),
        ("y ~ x z", "expected '\\+' or the end"),
        ("y ~ log(z", "expected ',' or '\\)'"),
        ("y + z ~ x", "one response"),
        ("y ~ y + x", "also the response"),
        ("y ~ 1", "no term"),
        ("y ~ Intercept", "has that name too"),
        ("y ~ x | firm | z ~ w", "Instrumental"),
        ("y ~ x | center(w)", "belongs in a term"),
        ("y ~ C(sector, contr.sum())", "only coding"),
        ("y ~ C(sector, Treatment('mil'))", "Did you mean 'mill'"),
        ("y ~ poly(union, 2)", "needs 3 distinct values"),
        ("y ~ scale(0 * x)", "all equal"),
        ("y ~ year(x)", "a time is needed"),
        ("y ~ C(x):C(z)", "Absorb large categories"),
        ("y ~ " + "(" * 200 + "x" + ")" * 200, "100 deep"),
        ("y ~ I(" + "x + " * 200 + "x)", "100 deep"),
        ("y ~ I(" + "(" * 40 + "x" + " between 0 and 1)" * 40 + ")", "200,000"),
        ("y ~ x" + " + x" * 50_000, "200,000 characters"),
        (f"y ~ ({' + '.join(f'a{i}' for i in range(300))})**3", "20,000 terms"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(formula, message):
    with pytest.raises(bgp.BGPError, match=message):
        bgp.regress(formula, DATA.assign(Intercept=1.0))


def test_the_deepest_formula_fits():
    fit = bgp.regress("y ~ I(" + "abs(" * 97 + "z" + ")" * 98, DATA)
    np.testing.assert_allclose(fit.coef, np.polyfit(DATA.z, DATA.y, 1)[0])


@pytest.mark.parametrize(
    "code", ["open('ran', 'w')", "__import__('os').mkdir('ran')", "x.to_csv('ran')", "eval('1')"]
)
def test_nothing_is_run_as_python(code, tmp_path):
    with contextlib.chdir(tmp_path):
        for formula, option in [(code, {}), (f"{{{code}}}", {})] + [
            ("x", {name: code}) for name in ("where", "weights", "cluster")
        ]:
            with pytest.raises(bgp.BGPError, match="at character"):
                bgp.regress(f"y ~ {formula}", DATA, **option)
    assert not [*tmp_path.iterdir()]


PIECES = "x z sector day union 0 1 2.5 'a' '2020-01-01' null true ~ + - * / : ** ^ | & ( ) ( ) , "
PIECES += "[ ] { } . = == < not and or in is between ` ' C( I( log( bs( poly( year( date( df="
soup = st.lists(st.sampled_from(PIECES.split()), max_size=9).map(" ".join)
LEAVES = "x z sector day union 0 -1 2.5 'a' '2020-01-01' null true [1] ()"
CALLS = "C I log center poly bs year date timestamp isnull"
SHAPES = [f"({{}} {sign} {{}})" for sign in ("+", "/", "**", "==", "<", "and", "or", "in")]
SHAPES += ["(not {})", "({} is null)", *(f"{name}({{}})" for name in CALLS.split())]
SHAPES += ["({} in ({}, 1))", "where({}, {}, 1)", "bs({}, {})", "C({}, Treatment({}))"]
leaves = st.sampled_from(LEAVES.split())
trees = st.recursive(
    leaves, lambda t: st.builds(str.format, st.sampled_from(SHAPES), t, t), max_leaves=4
)


@settings(max_examples=400)
@given(soup | st.text(max_size=12))
def test_the_parsers_accept_or_point(text):
    for parse, whole in ((parse_expression, text), (parse_formula, f"y ~ {text}")):
        try:
            with pointing_at_errors("it", whole):
                parsed = parse(whole)
        except bgp.BGPError as error:
            assert str(error).endswith("^")  # noqa: PT017
        else:
            if parse is parse_expression and ".dt." not in text:
                assert parse(parsed.text).text == parsed.text


@settings(max_examples=300)
@given(trees, st.sampled_from(["y ~ w + {{{}}}", "y ~ w | {{{}}}", "{{{}}} ~ w", "where"]))
def test_any_expression_fits_or_is_refused(text, place):
    formula, where = ("y ~ w", text) if place == "where" else (place.format(text), None)
    with contextlib.suppress(bgp.BGPError), warnings.catch_warnings():
        warnings.simplefilter("ignore", bgp.BGPWarning)
        assert 0 < bgp.regress(formula, DATA[:40], where=where).n_rows <= 40


def test_what_a_transform_makes_non_finite_is_dropped_by_term():
    data = DATA.copy()
    data.loc[:2, "z"], data.loc[2:6, "w"], data.loc[6:7, "x"] = 0, -1, np.nan
    formula = "y ~ x + log(z) + sqrt(w)"
    for effects in ("", " | firm"):
        with pytest.warns(bgp.BGPWarning, match=r"3 where log\(z\) is not finite; 3 where sqrt"):
            fit = bgp.regress(formula + effects, data, singletons="keep")
        assert fit.dropped == {
            "a value is missing": 2,
            "log(z) is not finite": 3,
            "sqrt(w) is not finite": 3,
        }
        assert (fit.n_rows, fit.n_dropped) == (392, 8)
        assert "Rows dropped because log(z) is not finite: 3" in fit.summary()
        with pytest.raises(bgp.BGPError, match=r"'x' has no value at row 6"):
            bgp.regress(formula + effects, data, missing="raise")
    with pytest.raises(bgp.BGPError, match="'x' is infinite at row 6"):
        bgp.regress("y ~ x + log(z)", data.fillna(np.inf))


def test_transforms_learn_from_the_kept_rows_and_predict_reuses_that(tmp_path):
    data = panel(n=6000).sort_values("x", ignore_index=True)
    data.loc[::9, "y"] = np.nan
    formula = "y ~ center(x) + poly(w, 2) + bs(z, df=5):union + scale(shift) + sector"
    fit = bgp.regress(formula, write_files(data, tmp_path), where="year > 2007")
    kept = data.dropna().query("year > 2007")
    expected = dense(formula, kept)
    assert_agree(fit, expected.params, expected.cov_params())
    assert fit.passes == 2
    np.testing.assert_allclose(fit.predict(kept[:3].drop(columns="y")), expected.fittedvalues[:3])
    with pytest.raises(bgp.BGPError, match=r"meets 1e\+06 at row 0.*extrapolation"):
        fit.predict(kept[:3].assign(z=1e6))


@pytest.mark.parametrize("decimals", [1, 9])
def test_knots_are_exact_quantiles_of_more_values_than_a_summary_holds(decimals, monkeypatch):
    small_column_summaries(monkeypatch)
    assert_same_design("y ~ bs(z, df=7)", panel(n=2001).round({"z": decimals}))
