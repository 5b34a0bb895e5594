"""The rules of docs/architecture.md: the layout is as the page shows it, and imports point down."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter

import pytest

from tests.commands import ROOT

PACKAGE = ROOT / "decsp_mpi"
TABLE = (ROOT / "docs/architecture.md").read_text().split("## Layers")[1].split("##")[0]
ROWS = re.findall(r"^\| (`.*?) \|(.*)", TABLE, re.MULTILINE)
DEPTH = {name: depth for depth, (place, _) in enumerate(ROWS) for name in re.findall(r"`(\w+)", place)}
FOLDERS = {name for place, _ in ROWS for name in re.findall(r"`(\w+)/`", place)} | {
    f"{place.strip('`/')}/{name}" for place, job in ROWS for name in re.findall(r"`([\w/]+)/`", job)
}
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
WITHOUT_NETWORK = {"problems", "prox", "figures", "data", "curvature", "variables"}
# All of `methods` that the engine, the control and the results may know.
METHOD_INTERFACE = (
    "base",
    "node",
    "requirements",
    "gossip.steps",
    "gossip.plain_steps",
    "gossip.frame",
    "sharing",
)
METHOD_INTERFACE += ("gossip.control_interface", "tree_qn.control_interface")
# Who alone may import a folder from outside it.
IMPORTERS = {
    "control.fixed": ("control/run_control.py", "engine/setup.py"),
    "control.adaptive": ("control/run_control.py", "engine/setup.py"),
    "control.summed": ("control/run_control.py",),
    "methods.baselines": (),
    "data.formats": ("data/",),
}
CLASSES = {f"prox.{name}" for name in ("Ball", "Box", "Simplex", "L1", "ElasticNet", "Entropy")}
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


def test_the_page_lists_every_layer_and_folder():
    assert set(DEPTH) == set(map(layer_of, TREES))
    assert {path.parent.as_posix() for path in TREES} - {"."} == FOLDERS


def test_every_file_opens_with_its_job():
    assert not [path for path, tree in TREES.items() if not ast.get_docstring(tree)]


def test_no_two_classes_share_a_name():
    """Except for a kernel in NumPy and its twin in Cython."""
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert not [name for name, count in counts.items() if count > 1]


@pytest.mark.parametrize(("folder", "importers"), IMPORTERS.items())
def test_a_folder_is_reached_only_from_its_importers(folder, importers):
    for path, tree in TREES.items():
        if any(name.startswith(f"decsp_mpi.{folder}.") for name in imports(tree)):
            assert path.as_posix().startswith((folder.replace(".", "/"), *importers)), path


def test_nothing_above_them_knows_a_particular_prox_or_problem():
    particular = ("prox.operators", "problems.logistic", "problems.auc", "problems.quadratic")
    for path, tree in TREES.items():
        if layer_of(path) not in ("__init__", "bench", "problems", "prox"):
            named = [name.removeprefix("decsp_mpi.") for name in imports(tree)]
            assert not [name for name in named if name.startswith(particular) or name in CLASSES], path
            texts = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
            assert not texts & {"robust-logistic", "quadratic"}, path


@pytest.mark.parametrize("layer", sorted(DEPTH))
def test_imports(layer):
    for path in (path for path in TREES if layer_of(path) == layer):
        for name in imports(TREES[path]):
            top, second, *_ = [*name.split("."), ""]
            assert top != "mpi4py" or layer == "network", path
            if top != "decsp_mpi" or second not in DEPTH or second == layer:
                continue
            assert DEPTH[second] >= DEPTH[layer], f"{path} imports {name}"
            assert not any(map(is_private, name.split("."))), f"{path} imports {name}"
            if second == "network" and layer in WITHOUT_NETWORK:
                assert path.as_posix() == "data/loading.py", f"{path} imports {name}"
            if second == "methods" and layer in ("engine", "control", "results"):
                assert name.split(".", 2)[2].startswith(METHOD_INTERFACE), f"{path} imports {name}"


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
