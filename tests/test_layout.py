"""The tests share code only through `tests.helpers`."""

import ast
import pkgutil
import re
from pathlib import Path

TESTS = Path(__file__).parent


def imported_names(path):
    """Yield the dotted name of everything that a file imports from within the tests."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("tests."))
        elif isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("tests")):
            yield from (f"{node.module or ''}.{alias.name}" for alias in node.names)


def test_nothing_imports_a_test_module_or_a_conftest():
    found = [
        f"{path.relative_to(TESTS)} imports {name}"
        for path in TESTS.rglob("*.py")
        for name in imported_names(path)
        if any(part == "conftest" or part.startswith("test_") for part in name.split("."))
    ]
    assert not found


def test_every_constant_that_the_helpers_change_exists():
    targets = re.findall(r'"(bgp_dask\.[\w.]+)"', (TESTS / "helpers/sizes.py").read_text())
    assert all(pkgutil.resolve_name(target) is not None for target in targets)
