"""A remedy is spelt for the front door that shows it."""

import ast
import re
import shlex
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import bgp_dask
from bgp_dask.cli.flags import parsed_names
from bgp_dask.report.remedies import in_fields, in_flags

from ..helpers.processes import bgp_dask as command


@pytest.mark.parametrize(
    ("python", "flags", "fields"),
    [
        ('missing="drop"', "--missing drop", '"missing": "drop"'),
        ("overwrite=True", "--overwrite", '"overwrite": true'),
        ("intercept=False", "--no-intercept", '"intercept": false'),
        ("sketch_rows=64", "--sketch-rows 64", '"sketch_rows": 64'),
        ("categorical=['a b']", "--categorical 'a b'", '"categorical": ["a b"]'),
        (
            "csv_options={'na_values': ['-9']}",
            """--csv-options '{"na_values": ["-9"]}'""",
            '"csv_options": {"na_values": ["-9"]}',
        ),
    ],
)
def test_settings_are_respelt(python, flags, fields):
    message = "It's wrong. Pass {}, or else {}."
    assert in_flags(message.format(python, python)) == message.format(flags, flags)
    assert in_fields(message.format(python, python)) == message.format(fields, fields)


@pytest.mark.parametrize(
    "message", ["lake/seed=1/a.csv is empty.", "seed=1/a.csv", "No column 'a ridge=2 b'.", "year=1"]
)
def test_the_users_own_text_stays(message):
    assert in_flags(message) == in_fields(message) == message


@given(st.text(st.sampled_from("ab $;'\",\\`é"), min_size=1).filter(lambda t: t == t.strip()))
def test_a_suggested_flag_can_be_pasted_into_a_shell(name):
    _, flag, value = shlex.split(in_flags(f"pass categorical={[name]!r}"))
    assert (flag, parsed_names([value])) == ("--categorical", [name])


def test_a_filter_with_quotes_stays_readable():
    assert in_flags("""meets where="a == 'b'", so""") == """meets --where "a == 'b'", so"""
    assert in_flags("""where="a == '$b'".""") == f"""--where {shlex.quote("a == '$b'")}."""


def test_the_command_line_names_flags(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n,3\n2,5\n")
    assert command("fit", tmp_path / "a.csv", "--target", "y").stderr.endswith(
        "with --missing drop.\n"
    )


def test_no_message_of_the_library_names_a_flag():
    package = Path(bgp_dask.__file__).parent
    shared = [
        "design",
        "engine",
        "io",
        "passes",
        "results",
        "routes",
        "sketching",
        "solver",
        "sources",
        "stored",
    ]
    for path in (path for folder in shared for path in (package / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                assert not re.search(r"(^|[ (])--[a-z]", node.value), path
