"""Imports point down the list of layers, and only `network` speaks to MPI."""

import ast

import pytest

from tests.commands import ROOT

LAYERS = [
    {"__init__", "__main__", "crdpsg", "cdpsvrg", "cli"},
    {"studies"},
    {"runtime"},
    {"methods"},
    {"problems", "prox"},
    {"network"},
    {"compression", "data"},
    {"kernels"},
    {"settings", "errors"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
PACKAGE = ROOT / "decsp_mpi"


def imports(node):
    """The dotted names that run, so not those for type checking alone."""
    if isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import | ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        yield from (prefix + alias.name for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


@pytest.mark.parametrize("layer", sorted(DEPTH))
def test_imports(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    assert paths
    for path in paths:
        for name in imports(ast.parse(path.read_text())):
            top, second, *_ = [*name.split("."), ""]
            assert top != "mpi4py" or layer == "network", path
            if top == "decsp_mpi" and second in DEPTH:
                assert DEPTH[second] >= DEPTH[layer], f"{path} imports {name}"
                assert second != "network" or layer not in ("problems", "prox"), path
