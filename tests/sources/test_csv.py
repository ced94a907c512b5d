"""However a CSV file was saved, it gives the clean table's rows or says what is in the way."""

import bz2
import csv
import gzip
import io
import json
import lzma
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bgp_dask as bgp
from bgp_dask.report.remedies import in_flags

from ..helpers.csv_files import assert_reads, read
from ..helpers.designs import opened, rows_of


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "city": rng.choice(["Zürich", "São Paulo", "Oslo"], 60),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 300, 60), "D"),
            "size": rng.uniform(1, 3000, 60).round(2),
            "count": rng.integers(1, 2000, 60),
            "paid": rng.random(60) < 0.5,
            "y": rng.normal(size=60).round(3),
        }
    )


def clean(frame, **options):
    return frame.to_csv(index=False, **options)


def with_line(text, at, line):
    rows = text.splitlines()
    return "\n".join([*rows[:at], line, *rows[at:]]) + "\n"


def grouped(frame, thousands, decimal):
    swap = str.maketrans({",": thousands, ".": decimal})
    columns = {
        name: frame[name].map(lambda v: f"{v:,}".translate(swap)) for name in ("size", "count", "y")
    }
    return frame.assign(**columns)


SAVED = {
    "clean": clean,
    "byte-order mark": lambda f: clean(f).encode("utf-8-sig"),
    "utf-16 tabs": lambda f: clean(f, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16-be unmarked": lambda f: clean(f).encode("utf-16-be"),
    "utf-32": lambda f: clean(f).encode("utf-32"),
    "separate accents": lambda f: unicodedata.normalize("NFD", clean(f)),
    "no-break space": lambda f: clean(f).replace("São Paulo", "São\u00a0Paulo", 1),
    "old Mac": lambda f: clean(f, lineterminator="\r"),
    "no last line end": lambda f: clean(f).rstrip(),
    "decimal commas": lambda f: clean(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: clean(f, decimal=","),
    "thousands commas": lambda f: clean(grouped(f, ",", ".")),
    "thousands points": lambda f: clean(grouped(f, ".", ","), sep=";"),
    "thousands spaces": lambda f: clean(grouped(f, "\u202f", ","), sep=";"),
    "pipes": lambda f: clean(f, sep="|"),
    "sep line": lambda f: "sep=;\n" + clean(f, sep=";"),
    "title": lambda f: "Sales, by city\n\n" + clean(f),
    "padded title": lambda f: (
        "Sales;;;;;\nExported;2024;;;;\n;;;;;\n" + clean(f, sep=";", decimal=",")
    ),
    "group names": lambda f: "where,,what,,,\n" + clean(f),
    "blank rows": lambda f: with_line(with_line(clean(f), 9, ",,,,,"), 40, "  \n") + ",,,,,\n\n",
    "padded": lambda f: clean(f).replace(",", " , "),
    "padded quotes": lambda f: clean(f, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "trailing separators": lambda f: clean(f, lineterminator="\v").replace("\v", ",\n"),
    "pandas index": lambda f: f.to_csv(),
    "minus signs": lambda f: clean(f).replace(",-", ",−"),
    "TRUE": lambda f: clean(f).replace("True", "TRUE"),
    "day first": lambda f: clean(f, date_format="%d/%m/%Y"),
    "month first": lambda f: clean(f, date_format="%m/%d/%y %I:%M %p"),
    "dots": lambda f: clean(f, date_format="%d.%m.%Y"),
    "month names": lambda f: clean(f, date_format="%d %b %Y"),
    "zones": lambda f: clean(f, date_format="%Y-%m-%dT02:00:00+02:00"),
    "gzip": lambda f: gzip.compress(clean(f).encode("utf-16")),
    "bzip2": lambda f: bz2.compress(clean(f).encode(), 3),
    "xz": lambda f: lzma.compress(clean(f).encode()),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("cut", [False, True])
def test_ways_of_saving(frame, tmp_path, way, cut, request):
    if cut:
        request.getfixturevalue("small_blocks")
    assert_reads(tmp_path, SAVED[way](frame), frame)


@pytest.mark.parametrize(
    ("charset", "city"),
    [("cp1252", "Besançon"), ("cp1251", "Нижний Новгород"), ("shift_jis", "さいたま市のまんなか")],
)
def test_legacy_code_pages(frame, tmp_path, charset, city):
    frame = frame.replace({"Zürich": city, "São Paulo": "Lima"})
    content = clean(frame).encode(charset)
    assert_reads(tmp_path, content, frame, csv_options={"encoding": charset})
    assert_reads(tmp_path, content, frame[["size", "y"]], features=["size"])
    with pytest.warns(bgp.BGPWarning, match="not UTF-8.*csv_options"):
        assert_reads(tmp_path, content, frame)


@pytest.mark.parametrize("spelling", ["", "NA", "N/A", "#N/A", "null", "NaN", " n/a ", "\\N"])
def test_missing_values(frame, tmp_path, spelling):
    holed = frame.astype(object)
    for j in range(6):
        holed.iloc[7 * j, j] = spelling
    assert_reads(tmp_path, clean(holed), frame.drop(range(0, 42, 7)), missing="drop")


def test_text_stays_text(frame, tmp_path):
    frame = frame.assign(city=np.resize(["None", "-", "007x", 'a "b", c', "line\nbreak"], 60))
    assert_reads(tmp_path, clean(frame), frame)
    codes = frame.assign(city=np.resize(["01", "1", "1.0"], 60))
    assert_reads(tmp_path, clean(codes), codes, categorical="city")


@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ","), ("\t", ",")])
def test_integers_that_turn_decimal_a_million_rows_in(tmp_path, separator, decimal):
    text = "x;y\n" + "3;4\n" * 10**6 + "2.5;-0.125\n"
    rows = read(tmp_path, text.replace(";", separator).replace(".", decimal))
    assert (len(rows), *rows.iloc[-1], *rows.iloc[-2]) == (10**6 + 1, 2.5, -0.125, 3, 4)


@pytest.mark.usefixtures("small_blocks")
def test_columns_that_start_empty_and_accents_that_come_late(frame, tmp_path):
    holed = frame.astype(object).assign(day=frame.day.dt.strftime("%Y-%m-%d"))
    holed.iloc[:40, :5] = None
    assert_reads(tmp_path, clean(holed, sep=";"), frame[40:], missing="drop")
    with pytest.warns(bgp.BGPWarning, match="cp1252"):
        assert_reads(tmp_path, clean(holed).encode("cp1252"), frame[40:], missing="drop")


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("row", [0, 31, 59])
@pytest.mark.parametrize("column", ["day", "size", "count", "paid", "y"])
def test_a_stray_word_is_located(frame, tmp_path, column, row):
    spoilt = frame.astype(str)
    spoilt.loc[row, column] = "oops"
    with pytest.raises(ValueError, match=rf"row {row + 4} .*column '{column}' holds .*'oops'"):
        read(tmp_path, "Title\n\n" + clean(spoilt))


def totalled(frame):
    numbers = frame[["size", "count", "y"]]
    return clean(numbers) + ",".join(map(str, numbers.sum())) + "\n", numbers


AMBIGUOUS = [
    ("x;y\n1,234;1\n5,678;2\n", "decimals or thousands", {"decimal": "."}, {"x": [1234, 5678]}),
    ("x;y\n1.234;1\n5.678;2\n", "decimals or thousands", {"decimal": ","}, {"x": [1234, 5678]}),
    (
        "x,y\n01/02/1970,1\n02/01/1970,2\n",
        "day or the month",
        {"date_format": "%d/%m/%Y"},
        {"x": [31 * 86400, 86400]},
    ),
    ("x,y\nNA,1\nDE,2\n", "NA may be", {"keep_default_na": False}, {"x": ["NA", "DE"]}),
    ("x,y\n5,1\n6,2\nTotal,3\n", "row 4 .*totals", {"skip_footer": 1}, {"x": [5, 6]}),
    ("x,y\n5,1\n6,2\nSource: us\n\n", "row 4 .*1 field", {"skip_footer": 1}, {"x": [5, 6]}),
    ("x y\n5 1\n6 2\n", "spaces", {"separator": " "}, {"x": [5, 6]}),
]


@pytest.mark.parametrize(("text", "cause", "options", "columns"), AMBIGUOUS)
def test_what_is_ambiguous_names_its_option(tmp_path, text, cause, options, columns):
    with pytest.raises(ValueError, match=f"{cause}.*csv_options=..{next(iter(options))}"):
        read(tmp_path, text)
    assert_reads(tmp_path, text, pd.DataFrame(columns | {"y": [1, 2]}), csv_options=options)


@pytest.mark.usefixtures("small_blocks")
def test_an_unlabelled_row_of_totals(frame, tmp_path):
    text, numbers = totalled(frame)
    with pytest.raises(ValueError, match=r"row 62 .*sums"):
        read(tmp_path, text)
    assert_reads(tmp_path, text, numbers, csv_options={"skip_footer": 1})
    assert len(read(tmp_path, text, csv_options={"skip_footer": 0})) == 61


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y\n", "no rows"),
        ("x,x,y\n1,2,3\n", "two columns called 'x'"),
        ("x,y\n1,2\n3,4\n5,6,7\n8,9\n1,1\n", "row 4 .*3 fields"),
        ('x,y\na,2\nb,1\n"c,4\nd,5\n"e,6\nf,7\ng,8\nh,9\n', "row 4 .*quote"),
        ("x,y\n1 kg,2\n2 kg,3\n4 kg,5\n", "row 2 .*'1 kg'.*no unit"),
        ("x,y\n1,2\n3,4\nx,y\n5,6\n7,8\n", "row 4 .*header again"),
        ("x,y\n1,a\n2,b\n", "'y' holds text"),
        ("x,y\né,1\nè,2\n".encode() + b"\xe9,3\n", "row 4 .*0xe9"),
        (gzip.compress(b"x,y\n" + b"1,2\n" * 99)[:-9], "EOFError"),
    ],
    ids=range(10),
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";"},
        {"decimal": "x"},
        {"encoding": "rot13"},
        {"separator": ", "},
        {"skip_rows": -1},
        ";",
    ],
    ids=str,
)
def test_bad_options(tmp_path, options):
    with pytest.raises(bgp.BGPError, match=r"must be|unknown"):
        read(tmp_path, "x,y\n1,2\n", csv_options=options)


def test_a_file_with_no_header(tmp_path):
    (path := tmp_path / "t.csv").write_text("1,,3\n4,5,6\n7,8,9.5\n")
    design = opened(path, "x2", missing="drop")
    assert (design.n_rows, rows_of(design).tolist()) == (3, [[4, 5, 6], [7, 8, 9.5]])


def test_a_file_that_changes_after_its_rows_were_counted(tmp_path):
    (path := tmp_path / "t.csv").write_text("x,y\n1,2\n3,4\n")
    design = opened(path, "y")
    path.write_text("x,y\n10,20\n30,40\n")
    with pytest.raises(RuntimeError, match="changed during the fit"):
        rows_of(design)


@pytest.mark.usefixtures("small_blocks")
@given(
    notes=st.lists(st.text('ab1,;\n"é ', max_size=300), min_size=1, max_size=12),
    charset=st.sampled_from(["utf-8", "utf-16"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
)
def test_quoted_line_breaks_across_any_cut(tmp_path, notes, charset, line_end):
    """They come after the lines from which the dialect is taken."""
    rows = [(i, note, -i / 4) for i, note in enumerate(["plain"] * 210 + notes * 3)]
    csv.writer(text := io.StringIO(), lineterminator=line_end).writerows(
        [("x", "note", "y"), *rows]
    )
    got = read(tmp_path, text.getvalue().encode(charset), features=["x"])
    assert got.to_numpy().tolist() == [[x, y] for x, _, y in rows]


@pytest.mark.parametrize("separator", [",", ";"])
def test_following_the_advice_on_missing_values_gives_the_clean_fit(tmp_path, separator):
    rng = np.random.default_rng(0)
    clean = pd.DataFrame(
        {
            "x": rng.normal(size=60),
            "zone": ["north", "south", "west"] * 20,
            "y": rng.normal(size=60),
        }
    )
    messy = clean.astype(object)
    messy.loc[:3, "x"], messy.loc[4:9, "zone"] = ["NA", "unknown", "tbd", -999.0], "NA"
    messy.to_csv(path := tmp_path / "t.csv", index=False, sep=separator)
    options = {"intercept": True, "missing": "drop", "csv_options": {"na_values": ["-999"]}}
    for _ in range(2):
        with pytest.raises(ValueError, match="marks a missing value") as refusal:
            bgp.lstsq(path, "y", **options)
        options["csv_options"] = json.loads(
            in_flags(refusal.value).split("--csv-options ")[1].split("'")[1]
        )
    fit, kept = bgp.lstsq(path, "y", **options), clean[10:]
    design = np.c_[np.ones(50), kept.x, kept.zone == "south", kept.zone == "west"]
    np.testing.assert_allclose(fit.coef, np.linalg.lstsq(design, kept.y)[0][1:])
    assert (fit.n_dropped, fit.baselines) == (10, {"zone": "north"})
    assert "zone=north" in fit.summary()


@pytest.mark.parametrize("intercept", [False, True])
def test_an_empty_column_is_named_when_it_drops_every_row(tmp_path, intercept):
    (path := tmp_path / "t.csv").write_text("x,notes,y\n1,,2\n3,,4\n5,,7\n")
    with pytest.raises(ValueError, match=r"No rows are left.*fill 'notes':"):
        bgp.lstsq(path, "y", missing="drop", intercept=intercept)
