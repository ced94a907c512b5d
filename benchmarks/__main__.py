"""python -m benchmarks [SUITE ...]: measure, print, and rewrite docs/performance.md.

A suite is a module here with `run(folder) -> str`, which returns Markdown. It keeps its data in
`folder`, which is deleted afterwards.
"""

import argparse
import importlib
import re
import tempfile

from .harness import DOCS

SUITES = [
    "one_read",
    "tables",
    "widths",
    "kernel",
    "tall",
    "compressed",
    "conditioning",
    "scaling",
    "memory",
    "beyond_ram",
    "hosts",
    "stored",
    "effects",
    "hard_panel",
    "formulas",
    "logit",
    "wide_logit",
    "lasso",
    "lasso_cv",
    "scoring",
    "sources",
    "startup",
]


def publish(suite: str, text: str) -> None:
    page = DOCS / "performance.md"
    section = re.compile(f"(<!-- {suite} -->\n).*?(<!-- /{suite} -->)", re.DOTALL)
    updated, found = section.subn(lambda old: f"{old[1]}\n{text}\n\n{old[2]}", page.read_text())
    if not found:
        raise SystemExit(f"{page} has no <!-- {suite} --> section")
    page.write_text(updated)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(SUITES))
    parser.add_argument("--folder", help="where the data goes; it needs 1.5 × this machine's RAM")
    options = parser.parse_args()
    for suite in set(options.suites) - set(SUITES):
        parser.error(f"there is no suite {suite!r}")
    for suite in options.suites or SUITES:
        with tempfile.TemporaryDirectory(prefix="bgp-bench-", dir=options.folder) as folder:
            text = importlib.import_module(f".{suite}", __package__).run(folder)
        print(f"\n{suite}\n\n{text}", flush=True)
        publish(suite, text)


if __name__ == "__main__":
    main()
