"""Rows that are no observations, quotes that are no quotes, and values with two readings."""

import csv
import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bgp_dask as bgp

from ..helpers.csv_files import assert_reads, read
from ..helpers.designs import opened, rows_of

both_reads = pytest.mark.parametrize("method", ["gram", "streaming"])
"""The first reads a file once, and the second counts its rows beforehand."""


def sales(n=90, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "region": np.repeat(["east", "north", "west"], n // 3),
            "price": rng.uniform(5, 50, n).round(2),
            "units": rng.integers(10, 400, n),
            "y": rng.uniform(100, 900, n).round(2),
        }
    )


def total_of(frame, label="Σύνολο"):
    sums = {"units": frame.units.sum(), "y": round(frame.y.sum())}
    return pd.DataFrame([{"region": label, "price": round(frame.price.mean(), 2), **sums}])


def fitted(path, method, **options):
    return bgp.lstsq(path, "y", features=["price", "units"], method=method, **options)


@both_reads
@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("at", [0, 47, 90])
def test_a_row_of_totals_anywhere(tmp_path, method, at, cut, request):
    if cut:
        request.getfixturevalue("small_blocks")
    frame, path = sales(), tmp_path / "t.csv"
    text = pd.concat([frame[:at], total_of(frame), frame[at:]]).to_csv(index=False)
    path.write_text("Sales\n\n" + text)
    with pytest.warns(bgp.BGPWarning, match=rf"row {at + 4} .*looks like totals"):
        fitted(path, method)
    assert fitted(path, method, csv_options={"skip_footer": 0}).n_rows == 91


def test_the_advice_on_totals_above_a_note(tmp_path):
    frame = sales()
    text = pd.concat([frame, total_of(frame)]).to_csv(index=False) + "Unaudited\n"
    with pytest.raises(ValueError, match="'skip_footer': 1"):
        read(tmp_path, text)
    with pytest.warns(bgp.BGPWarning, match="'skip_footer': 2"):
        read(tmp_path, text, csv_options={"skip_footer": 1})
    assert_reads(tmp_path, text, frame, csv_options={"skip_footer": 2})


def test_a_labelled_row_of_means_above_a_note(tmp_path):
    text = sales().to_csv(index=False) + "Average (all),27.5,200,500\nUnaudited,,,\n"
    with pytest.warns(bgp.BGPWarning, match="labelled .Average.*'skip_footer': 2"):
        read(tmp_path, text, missing="drop")


@pytest.mark.parametrize("above", [False, True])
def test_subtotals(tmp_path, above):
    groups = [
        [g, total_of(g, name)][:: -1 if above else 1] for name, g in sales().groupby("region")
    ]
    text = pd.concat([part for group in groups for part in group]).to_csv(index=False)
    with pytest.warns(bgp.BGPWarning, match="looks like totals"):
        read(tmp_path, text)


@both_reads
def test_the_totals_of_several_files(tmp_path, method):
    frame = sales()
    frame[:40].to_csv(tmp_path / "1.csv", index=False)
    pd.concat([frame[40:], total_of(frame)]).to_csv(tmp_path / "2.csv", index=False)
    with pytest.warns(bgp.BGPWarning, match=r"2\.csv\), row 52 .*looks like totals"):
        fitted(tmp_path, method)


COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n).round(2),
    "counts": lambda rng, n: rng.poisson(2, n),
    "flags": lambda rng, n: rng.integers(0, 2, n),
    "signs": lambda rng, n: rng.choice([-1, 1], n),
    "heavy": lambda rng, n: np.floor(10 * rng.pareto(1, n)),
    "round": lambda rng, n: rng.choice([50, 100, 250, 500], n),
    "steps": lambda rng, n: np.arange(n) / 7,
    "doubling": lambda rng, n: 2.0 ** (np.arange(n) % 40),
    "wave": lambda rng, n: np.sin(np.arange(n) * np.pi / 6),
}


@given(
    kinds=st.lists(st.sampled_from(list(COLUMNS)), min_size=2, max_size=6),
    n=st.sampled_from([9, 30, 500]),
    seed=st.integers(0, 999),
)
def test_ordinary_rows_are_not_accused(tmp_path, kinds, n, seed):
    rng = np.random.default_rng(seed)
    names = [*(f"v{j}" for j in range(1, len(kinds))), "y"]
    frame = pd.DataFrame({k: COLUMNS[kind](rng, n) for k, kind in zip(names, kinds, strict=True)})
    assert_reads(tmp_path, frame.to_csv(index=False), frame)


@both_reads
@pytest.mark.parametrize("separator", ["\t", ","])
@pytest.mark.parametrize("marks", [{20: '"Say', 60: 'a 7"'}, {20: '"', 21: '"'}], ids=str)
def test_stray_quotes(tmp_path, method, separator, marks):
    frame, path = sales(), tmp_path / "t.csv"
    for row, text in marks.items():
        frame.loc[row, "region"] = text
    rows = [frame.columns, *frame.astype(str).to_numpy()]
    path.write_text("".join(separator.join(row) + "\n" for row in rows))
    with pytest.raises(ValueError, match=r"row 22 .*look like rows.*'quoting': 'none'"):
        fitted(path, method)
    assert_reads(tmp_path, path.read_text(), frame, csv_options={"quoting": "none"})
    assert fitted(path, method, csv_options={"quoting": "double"}).n_rows == 110 - max(marks)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_NONE])
@pytest.mark.parametrize("first", [0, 70])
@pytest.mark.parametrize("text", ['a 12" pipe, steel', '12", steel', 'say "hi"', "a, b"])
def test_backslash_escapes_need_no_option(tmp_path, quoting, first, text):
    frame = sales()
    frame.loc[first::3, "region"] = text
    saved = frame.to_csv(index=False, doublequote=False, escapechar="\\", quoting=quoting)
    assert_reads(tmp_path, saved, frame)


@pytest.mark.usefixtures("small_blocks")
@given(
    notes=st.lists(st.text('a,"\\\n', max_size=8), min_size=1, max_size=6),
    escaped=st.booleans(),
)
def test_backslashes_with_either_quoting(tmp_path, notes, escaped):
    frame = sales(60).assign(region=np.resize([f"a{note}".strip() for note in notes], 60))
    way = {"doublequote": False, "escapechar": "\\"} if escaped else {}
    writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC, **way)
    writer.writerows([frame.columns, *frame.itertuples(index=False)])
    options = {"quoting": "backslash"} if escaped else None
    assert_reads(tmp_path, text.getvalue(), frame, csv_options=options, categorical="region")


@pytest.mark.parametrize(
    ("labels", "decimals"),
    [
        ([0, 1], 3),
        ([0, 1, 2], 0),
        ([2021, 2022, 2023], 0),
        ([400.5, 401.0, 401.5], 3),
        ([7, 3, 9], 3),
    ],
    ids=str,
)
def test_a_header_of_numbers(tmp_path, labels, decimals):
    values = np.random.default_rng(0).uniform(0, 5000, (40, len(labels))).round(decimals)
    frame = pd.DataFrame(values if decimals else values.astype(int), columns=labels)
    frame.to_csv(path := tmp_path / "t.csv", index=False)
    with pytest.warns(bgp.BGPWarning, match="row 1 .*header of numbers.*'header': True"):
        assert opened(path, "x1").n_rows == 41
    assert opened(path, "x1", csv_options={"header": False}).n_rows == 41
    assert opened(path, str(labels[1]), csv_options={"header": True}).n_rows == 40
    frame.to_csv(path, index=False, header=False)
    assert opened(path, "x1").n_rows == 40


def test_first_rows_with_gaps_are_data_in_a_file_with_no_header(tmp_path):
    (path := tmp_path / "t.csv").write_text("a,,3\nb,5,6\na,8,9\nb,2,1\n")
    assert opened(path, "x2", missing="drop", csv_options={"header": False}).n_rows == 4


@both_reads
@pytest.mark.parametrize("form", ["%.1f", "%.2f", "%f"])
def test_a_level_is_the_same_however_its_number_is_written(tmp_path, method, form):
    frame = sales().assign(k=np.resize([1, 2, 10], 90))[["k", "y"]]
    frame[:45].to_csv(tmp_path / "1.csv", index=False)
    frame[45:].assign(k=[form % k for k in frame.k[45:]]).to_csv(tmp_path / "2.csv", index=False)
    fit = bgp.lstsq(tmp_path, "y", categorical="k", method=method, accuracy="full")
    assert fit.feature_names == ["k=1", "k=2", "k=10"]
    np.testing.assert_allclose(fit.coef, frame.groupby("k").y.mean())


def test_levels_that_were_text_keep_their_spelling(tmp_path):
    frame = sales().assign(k=np.resize(["1.0", "1.1", "1.10"], 90))[["k", "y"]]
    frame.to_csv(path := tmp_path / "t.csv", index=False)
    fit = bgp.lstsq(frame, "y", categorical="k")
    np.testing.assert_allclose(fit.predict(path), frame.groupby("k").y.transform("mean"))
    sketch = bgp.sketch(frame, "y", categorical="k", sketch_rows=32).append(path)
    assert sketch.levels == {"k": ["1.0", "1.1", "1.10"]}


def dated(form, start="2023-03-20", step=5, n=60):
    days = pd.date_range(start, periods=n, freq=f"{step}D", unit="s")
    frame = pd.DataFrame({"day": days, "y": np.arange(n) % 7})
    return frame.to_csv(index=False, date_format=form), frame


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y-%m-%d %H:%M:%S.%f UTC",
        "%d %b %Y %H:%M:%S GMT",
        "%d%b%Y",
        "%d/%b/%y",
        "%Y.%m.%d",
        "%d/%m/%y",
        "%d-%m-%y",
    ],
)
def test_dates_that_need_no_option(tmp_path, form):
    assert_reads(tmp_path, *dated(form))


@pytest.mark.parametrize(
    "form",
    ["%Y%m%d", "%d%m%Y", "%y-%m-%d", "%A %d %B %Y", "day %j of %Y", "%Y年%m月%d日", "%b-%d-%Y UTC"],
)
def test_a_stated_date_format_always_applies(tmp_path, form):
    text, frame = dated(form)
    frame.insert(0, "amount", 20230000 + 37 * frame.index)
    text = frame.to_csv(index=False, date_format=form)
    assert_reads(tmp_path, text, frame, csv_options={"date_format": form})


@pytest.mark.parametrize("form", ["%y-%m-%d", "%y/%m/%d", "%y.%m.%d"])
def test_two_digit_years_that_may_come_first(tmp_path, form):
    with pytest.warns(bgp.BGPWarning, match=f"year last.*{form}"):
        read(tmp_path, dated(form)[0])
    assert_reads(tmp_path, *dated(form, "1985-01-01", 50))


@pytest.mark.parametrize("options", [{}, {"date_format": "%m/%d/%y"}], ids=str)
def test_the_century_of_two_digit_years(tmp_path, options):
    text, frame = dated("%m/%d/%y", "1940-02-29", 500)
    with pytest.warns(bgp.BGPWarning, match="was read as 206.*first_year"):
        read(tmp_path, text, csv_options=options)
    assert frame.day.max() < dt.datetime(2025, 1, 1)
    assert_reads(tmp_path, text, frame, csv_options=options | {"first_year": 1925})


@pytest.mark.parametrize(("separator", "least"), [("\t", 1000), ("|", 400), (",", 400)])
def test_points_that_may_set_off_thousands(tmp_path, separator, least):
    frame = pd.DataFrame({"x": range(least, 6000, 125)}).assign(y=lambda f: f.x % 7)
    text = frame.assign(x=[f"{x:,}".replace(",", ".") for x in frame.x])
    text = text.to_csv(index=False, sep=separator)
    with pytest.warns(bgp.BGPWarning, match="decimals or thousands"):
        read(tmp_path, text)
    assert_reads(tmp_path, text, frame, csv_options={"decimal": ","})
    assert read(tmp_path, text, csv_options={"decimal": "."}).x.iloc[-1] == frame.x.iloc[-1] / 1000


@both_reads
@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("column", "value"), [("y", ""), ("price", "inf"), ("region", "")])
def test_an_error_about_a_value_gives_its_line(tmp_path, method, column, value):
    frame = sales().astype(str)
    frame.loc[70, column] = value
    frame[:30].to_csv(tmp_path / "1.csv", index=False)
    (tmp_path / "2.csv").write_text("Sales\n\n" + frame[30:].to_csv(index=False))
    with pytest.raises(ValueError, match=r"at row 70.*line 44 of .*2\.csv"):
        bgp.lstsq(tmp_path, "y", method=method)
    with pytest.raises(ValueError, match=r"at row 40.*line 44 of .*2\.csv"):
        bgp.lstsq(tmp_path / "2.csv", "y", method=method)


@pytest.mark.usefixtures("small_blocks")
def test_a_column_that_changes_its_kind_between_tasks_gives_the_line(tmp_path):
    values = [""] * 300 + ["1.5"] * 50 + [""] * 300 + ["true"] * 50
    with pytest.raises(ValueError, match=r"row 652 .*holds numbers, and 'true'"):
        read(tmp_path, "x,y\n" + "".join(f"{value},1\n" for value in values))


def test_a_line_that_is_too_long_is_located(tmp_path):
    with pytest.raises(ValueError, match=r"row 5 .*longer than 16 MiB"):
        read(tmp_path, "x,y\n1,2\n3,4\n5,6\n7," + "8" * 2**25)


def test_a_file_that_is_too_wide_to_fit_whole(tmp_path):
    values = np.random.default_rng(0).integers(0, 9, (4, 20_002))
    names = ",".join(["y", *(f"v{j}" for j in range(20_001))])
    np.savetxt(path := tmp_path / "t.csv", values, "%d", ",", header=names, comments="")
    with pytest.raises(ValueError, match=r"20,002 columns.*features"):
        bgp.lstsq(path, "y")
    np.testing.assert_array_equal(rows_of(opened(path, "y", features="v7")), values[:, [8, 0]])
