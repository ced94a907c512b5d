"""A remedy is spelt for the front door that shows it."""

import ast
import pickle
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bgp_dask
from bgp_dask import options
from bgp_dask.cli.flags import parsed_names
from bgp_dask.errors import BGPWarning, InputError, MissingExtra, call_in_task
from bgp_dask.messages import setting
from bgp_dask.report.remedies import in_fields, in_flags
from bgp_dask.service.dispatch import Outcome, WorkItem, run_in_child_process
from bgp_dask.service.roots import Roots

from ..helpers.processes import bgp_dask as command

PACKAGE = Path(bgp_dask.__file__).parent
OPTIONS = {"overwrite"} | {
    each.name
    for record in vars(options).values()
    if isinstance(record, type) and issubclass(record, options.Options)
    for each in options.options_of(record)
}
HAND_SPELT = re.compile(rf"""(?<![^\s(`])({"|".join(OPTIONS)})=([\w"'\[{{(-]|\.\.\.|…)""")


@pytest.mark.parametrize(
    ("name", "value", "flags", "fields"),
    [
        ("missing", "drop", "--missing drop", '"missing": "drop"'),
        ("overwrite", True, "--overwrite", '"overwrite": true'),
        ("intercept", False, "--no-intercept", '"intercept": false'),
        ("sketch_rows", np.int64(64), "--sketch-rows 64", '"sketch_rows": 64'),
        ("constants", (2, 0.4), "--constants 2,0.4", '"constants": [2, 0.4]'),
        ("categorical", ["a b"], "--categorical 'a b'", '"categorical": ["a b"]'),
        (
            "csv_options",
            {"na_values": ["-9"]},
            """--csv-options '{"na_values": ["-9"]}'""",
            '"csv_options": {"na_values": ["-9"]}',
        ),
    ],
)
def test_settings_are_respelt(name, value, flags, fields):
    message = "It's wrong. Pass " + setting(name, value) + ", or else " + setting(name, value) + "."
    expected = "It's wrong. Pass {0}, or else {0}."
    for carrier in (message, BGPWarning(message), pickle.loads(pickle.dumps(InputError(message)))):
        assert in_flags(carrier) == expected.format(flags)
        assert in_fields(carrier) == expected.format(fields)


@pytest.mark.parametrize(
    "message",
    ["No column ridge=2 here.", InputError("seed=1"), InputError(), MissingExtra("A plot", "plot")],
)
def test_other_text_stays(message):
    assert in_flags(message) == in_fields(message) == str(message)


@given(st.text(st.sampled_from("ab $;'\",\\`é"), min_size=1).filter(lambda t: t == t.strip()))
def test_a_suggested_flag_can_be_pasted_into_a_shell(name):
    flag, value = shlex.split(in_flags(setting("categorical", [name])))
    assert (flag, parsed_names([value])) == ("--categorical", [name])


def test_a_filter_with_quotes_stays_readable():
    assert in_flags(setting("where", "a == 'b'")) == '''--where "a == 'b'"'''
    assert in_flags(setting("where", "a == '$b'")) == f"""--where {shlex.quote("a == '$b'")}"""


def test_a_remedy_keeps_its_parts_from_a_worker(client):
    def refuse():
        raise InputError("Pass " + setting("missing", "drop") + ".")

    assert in_flags(client.submit(call_in_task, refuse).exception()) == "Pass --missing drop."


def test_the_command_line_names_flags(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n,3\n2,5\n")
    assert command("fit", tmp_path / "a.csv", "--target", "y").stderr.endswith(
        "with --missing drop.\n"
    )


def test_a_readers_remedy_reaches_the_command_line_and_the_service(tmp_path):
    (path := tmp_path / "a.csv").write_text("x,y\n" + "1.5,2\n" * 50 + "tbd,3\n")
    done = command("fit", path, "--target", "y")
    assert """--csv-options '{"na_values": ["tbd"]}'""" in done.stderr
    request, roots = {"source": "a.csv", "target": "y"}, Roots.of([str(tmp_path)])
    work = WorkItem("fit", request, roots, 2**20, None)
    run_in_child_process(work, outcome := Outcome(), lambda: True)
    assert '"csv_options": {"na_values": ["tbd"]}' in outcome.error


def test_ingest_names_its_own_flag(tmp_path):
    pd.DataFrame({"x": [1.0], "odd": [{"a": 1}]}).to_parquet(path := tmp_path / "a.parquet")
    done = command("ingest", path, "--out", tmp_path / "out.zarr", "--columns", "x,odd")
    assert "with --columns" in done.stderr


def test_an_options_advice_names_flags():
    done = command("fit", "a.csv", "--target", "y", "--cov", "cluster")
    assert done.stderr.endswith("as in --cluster firm.\n")


def strings(node):
    """Yield (line, text) for each string that could be in a message, with "X" for each `{...}`.

    Docstrings, reprs and wordings that are only for `ingest` are left out.
    """
    match node:
        case ast.Expr(ast.Constant()) | ast.FunctionDef("__repr__") | ast.keyword("ingest"):
            pass
        case ast.Constant(str(text)):
            yield node.lineno, text
        case ast.JoinedStr(parts):
            yield node.lineno, "".join(p.value if type(p) is ast.Constant else "X" for p in parts)
            for part in parts:
                yield from strings(part.value) if type(part) is ast.FormattedValue else ()
        case _:
            for child in ast.iter_child_nodes(node):
                yield from strings(child)


def spells_a_setting(text):
    return HAND_SPELT.search(text + "X")  # a value may be joined on


def offenders(offends, paths):
    return [
        f"{path.relative_to(PACKAGE)}:{line}: {text}"
        for path in sorted(paths)
        for line, text in strings(ast.parse(path.read_text(encoding="utf-8")))
        if offends(text)
    ]


@pytest.mark.parametrize(
    ("code", "caught"),
    [
        ("""warn('Pass missing="drop".')""", True),
        ("""warn(f"Pass (seed={seed}).")""", True),
        ("""warn("Pass ridge=" + text)""", True),
        ("""warn(f"{'Or overwrite=True.' * 2}")""", True),
        ("""warn("Pass " + setting("missing", "drop"))""", False),
        ("""warn(f"eps = {eps} in lake/seed=1")""", False),
        ("""'A docstring may say missing="drop".'""", False),
    ],
)
def test_a_hand_spelt_setting_would_be_noticed(code, caught):
    assert any(spells_a_setting(text) for _, text in strings(ast.parse(code))) == caught


def test_no_message_spells_a_setting_by_hand():
    found = offenders(spells_a_setting, PACKAGE.rglob("*.py"))
    assert not found, "Build these with setting(name, value):\n" + "\n".join(found)


def test_no_message_of_the_library_names_a_flag():
    may = {
        "cli",
        "service",
        "jobs_v1.py",
        "ingestion.py",
        "report",
    }  # summaries name both spellings
    paths = (p for p in PACKAGE.rglob("*.py") if may.isdisjoint(p.relative_to(PACKAGE).parts))
    assert not offenders(re.compile(r"(^|[ (])--[a-z]").search, paths)
