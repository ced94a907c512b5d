"""The code and commands in the manual run, and its links lead somewhere.

A block that follows a `<!-- not run: why -->` comment is skipped. The examples page's
commands are run, at a small size, by test_examples.py. A block that follows `<!-- output -->` is
part of what the page's Python prints.
"""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from bgp_dask.cli import flights

from .helpers.processes import forked_python, free_port

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIRST_PAGES = ("README", "tutorial")
"""Their Python runs in a new interpreter, with nothing loaded. That of the others is forked."""
BLOCK = re.compile(r"(<!-- not run: [^>]+-->\n+)?^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
OUTPUT = re.compile(r"<!-- output -->\n```text\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def scripts():
    """For each page and language, all its blocks in order."""
    for page in PAGES:
        for language in ("python", "sh"):
            blocks = BLOCK.findall(page.read_text()) if page.stem != "examples" else []
            if code := "\n".join(
                text for skip, kind, text in blocks if kind == language and not skip
            ):
                yield pytest.param(page, language, code, id=f"{page.stem}-{language}")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """What the pages take the reader to have."""
    folder, table = tmp_path_factory.mktemp("docs"), flights.flights_table()[::10]
    flights.write_store(folder / "flights.zarr", *flights.flights_design())
    table.to_csv(folder / "flights.csv", index=False)
    (folder / "flights").mkdir()
    table.to_parquet(folder / "flights/2013.parquet")
    shutil.copytree(ROOT / "deploy", folder / "deploy")
    return folder


def run_afresh(language, folder, environment):
    """Run the folder's script in a new interpreter, and return its exit code and its output."""
    command = [sys.executable] if language == "python" else ["bash", "-eo", "pipefail"]
    with open(folder / "output", "w+") as output:
        process = subprocess.Popen(
            [*command, "script"],
            cwd=folder,
            env=environment,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            code = process.wait(240)
        finally:
            with contextlib.suppress(ProcessLookupError):  # servers that the page started
                os.killpg(process.pid, signal.SIGKILL)
        output.seek(0)
        return code, output.read()


@pytest.mark.parametrize(("page", "language", "code"), list(scripts()))
def test_the_blocks_run(page, language, code, files, tmp_path):
    if (page.stem, language) != ("tutorial", "python"):  # which makes the files
        shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    for port in ("8700", "8786"):
        code = code.replace(port, str(free_port()))
    (tmp_path / "script").write_text(code)
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "XDG_STATE_HOME": str(tmp_path / "state"),
        "MPLBACKEND": "Agg",
    }
    if language == "python" and page.stem not in FIRST_PAGES:
        done = forked_python("script", cwd=tmp_path, env=environment)
        code, printed = done.returncode, done.stdout + done.stderr
    else:
        code, printed = run_afresh(language, tmp_path, environment)
    assert code == 0, printed
    for shown in OUTPUT.findall(page.read_text()) if language == "python" else ():
        assert shown.split()
        assert " ".join(shown.split()) in " ".join(printed.split()), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    text = BLOCK.sub("", page.read_text())
    assert "@@" not in text
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
