"""The rules of docs/architecture.md: imports point down, and private names stay in their package."""

import ast
import re
from graphlib import TopologicalSorter

import pytest

from tests.commands import ROOT

PACKAGE = ROOT / "decsp_mpi"
TABLE = (ROOT / "docs/architecture.md").read_text().split("## Layers")[1].split("##")[0]
LAYERS = [re.findall(r"`(\w+)", row) for row in re.findall(r"^\| (`.*?) \|", TABLE, re.MULTILINE)]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
WITHOUT_NETWORK = {"problems", "prox", "figures", "data"}
METHOD_INTERFACE = {
    "steps",
    "plain_steps",
    "metric",
    "frame",
    "base",
    "node",
    "needs",
    "steerable",
}  # all of `methods` that the layers above it may know
NAMED_TUPLE_METHODS = {"_asdict", "_fields", "_replace"}


def layer_of(path):
    return path.parts[0].removesuffix(".py")


def imports(node):
    """The dotted names that run, so not those for type checking alone."""
    if isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import | ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        yield from (prefix + alias.name for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE_METHODS


def private_definitions(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr


def test_the_page_lists_every_layer():
    assert set(DEPTH) == set(map(layer_of, TREES))


@pytest.mark.parametrize("layer", sorted(DEPTH))
def test_imports(layer):
    for path in (path for path in TREES if layer_of(path) == layer):
        for name in imports(TREES[path]):
            top, second, third, *_ = [*name.split("."), "", ""]
            assert top != "mpi4py" or layer == "network", path
            if top != "decsp_mpi" or second not in DEPTH or second == layer:
                continue
            assert DEPTH[second] >= DEPTH[layer], f"{path} imports {name}"
            assert not any(map(is_private, name.split("."))), f"{path} imports {name}"
            if second == "network" and layer in WITHOUT_NETWORK:
                assert path.as_posix() == "data/loading.py", f"{path} imports {name}"
            if second == "methods" and layer in ("engine", "control", "results"):
                assert third in METHOD_INTERFACE, f"{path} imports {name}"


@pytest.mark.parametrize("layer", sorted(DEPTH))
def test_private_attributes_stay_in_their_package(layer):
    trees = {path: tree for path, tree in TREES.items() if layer_of(path) == layer}
    own = {name for tree in trees.values() for name in private_definitions(tree)}
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr):
                owner = ast.unparse(node.value)
                is_own = node.attr in own and (owner in ("self", "cls") or isinstance(node.ctx, ast.Load))
                assert is_own or owner in ("os", "sys"), f"{path} uses {owner}.{node.attr}"


def test_no_two_modules_import_each_other():
    modules = {".".join(["decsp_mpi", *path.with_suffix("").parts]): tree for path, tree in TREES.items()}
    needs = {
        module: {part for name in imports(tree) for part in (name, name.rpartition(".")[0])} & modules.keys()
        for module, tree in modules.items()
    }
    assert list(TopologicalSorter(needs).static_order())
