"""The package's modules import no cycle, and keep out of each other's private names."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

import bgp_dask

ROOT = Path(bgp_dask.__file__).parent
NAMED_TUPLE_METHODS = {"_asdict", "_fields", "_make", "_replace"}


@pytest.fixture(scope="module")
def trees():
    paths = {
        ".".join(p.relative_to(ROOT.parent).with_suffix("").parts): p for p in ROOT.rglob("*.py")
    }
    return {name: ast.parse(path.read_text()) for name, path in paths.items()}


def imports(module, tree):
    """Yield (module, name) for each relative import, also those in functions."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            written = "." * node.level + (node.module or "")
            home = importlib.util.resolve_name(written, module.rpartition(".")[0])
            yield from ((home, alias.name) for alias in node.names)


def test_there_is_no_import_cycle(trees):
    graph = {
        module: {each for home, name in imports(module, tree) for each in (home, f"{home}.{name}")}
        & trees.keys()
        for module, tree in trees.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == trees.keys()


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in NAMED_TUPLE_METHODS


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "attr", None) or getattr(node, "id", None)


def test_no_module_uses_a_private_name_of_another(trees):
    defined = {module: {*defined_names(tree)} for module, tree in trees.items()}
    ours, found = set().union(*defined.values()), []
    for module, tree in trees.items():
        found += [
            f"{module} imports {name}" for _, name in imports(module, tree) if is_private(name)
        ]
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        found += [
            f"{module} uses {name}" for name in used & ours - defined[module] if is_private(name)
        ]
    assert not found
