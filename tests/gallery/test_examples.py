"""The gallery runs as written. Each program asserts its own agreement with an independent answer."""

import ast
import json

import pytest

from tests.commands import ENVIRONMENT, ROOT
from tests.scripts import run_python

GALLERY = ROOT / "docs/examples"
PROGRAMS, NOTEBOOK = sorted(GALLERY.glob("*.py")), GALLERY / "matrix_game.ipynb"


@pytest.mark.launches
@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: path.stem)
def test_a_program_passes_its_check_and_draws_its_picture(program, tmp_path):
    pytest.importorskip("matplotlib")
    if "import torch" in program.read_text():
        pytest.importorskip("torch", reason="torch is not installed; it is the extra `torch`")
    done = run_python(program, cwd=tmp_path, environment={"MPLBACKEND": "agg"})
    assert done.returncode == 0, done.stderr
    assert "on 4 nodes" in done.stdout and "largest difference" in done.stdout
    assert [path.name for path in tmp_path.iterdir()] == [f"{program.stem}.png"]
    assert f"({program.stem}.png)" in (GALLERY / "README.md").read_text()


def test_the_notebook_holds_the_code_of_its_program():
    cells = [cell for cell in json.loads(NOTEBOOK.read_text())["cells"] if cell["cell_type"] == "code"]
    ours = ast.parse("\n".join("".join(cell["source"]) for cell in cells)).body
    _docstring, *theirs = ast.parse(NOTEBOOK.with_suffix(".py").read_text()).body
    assert list(map(ast.dump, ours)) == list(map(ast.dump, theirs))


@pytest.mark.launches
def test_the_notebook_in_a_real_kernel(tmp_path, monkeypatch):
    nbclient, nbformat, *_ = map(pytest.importorskip, ("nbclient", "nbformat", "ipykernel", "matplotlib"))
    for name, value in (ENVIRONMENT | {"IPYTHONDIR": str(tmp_path)}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbclient.NotebookClient(notebook, timeout=120, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert outputs[0].text.startswith("converged") and "image/png" in outputs[-1].data
