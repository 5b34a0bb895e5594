"""A study of a user's method. test_docs.py runs the whole how-to page."""

import pytest

from decsp_mpi import InputError, Method
from decsp_mpi.studies.own_space import own_search_spaces
from tests.commands import decsp
from tests.studies.test_study import Page, rows_of

MINE = """
import numpy as np
import decsp_mpi

class Diffusion(decsp_mpi.Method):
    name = "<b>mine"

    def __init__(self, node):
        super().__init__(node)
        self.link, self.eta, self.last = node.link(), node.step_sizes(1e-9), self.z

    def step(self):
        moved = self.z - self.eta * self.node.gradient(self.z)
        corrected, self.last = moved + self.z - self.last, moved
        self.z = (corrected + self.link.mix(corrected)) / 2

class Impostor(Diffusion):
    name = "gteg"

def make(rank):
    return decsp_mpi.Problem(lambda x, y, batch: (3 * x - rank + y, x - 2 * y), 2, 2)

def size(x, y):
    return np.abs(x).sum()
"""
STUDY = (
    "study",
    "methods",
    "--problem=mine:make",
    "--nodes=3",
    "--topologies=ring",
    "--seeds=1",
    "--out=out",
)


@pytest.mark.launches
def test_it_is_tuned_beside_tree_qn_and_steps_without_constants_are_skipped(tmp_path):
    def study(source):
        (tmp_path / "mine.py").write_text(source)
        budget = ("--trials=4", "--trial-rounds=100", "--rounds=100", "--record=mine:size")
        methods = ("--methods=mine:Diffusion,tree-qn,gteg", "--steps=tuned,paper")
        done = decsp(*STUDY, *methods, *budget, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        rows = rows_of(tmp_path / "out/methods-costs.csv")
        return {row["method"]: row for row in rows if row["steps"] == "tuned"}, rows

    first, rows = study(MINE)
    assert len(rows) == 3 and set(first) == {"<b>mine", "tree-qn", "gteg"}
    assert all(row["reached"] == "1" for row in rows)
    page = Page(tmp_path / "out/methods.html")
    assert "<b>mine" in page.text and "b" not in page.tags
    assert "Published steps are skipped" in page.text and "failed" not in page.text
    files = [tmp_path / "out" / row["files"] for row in rows]
    assert decsp("plot", *files, "--y=size", "--out=size.csv", cwd=tmp_path).returncode == 0
    ends = {row["curve"]: float(row["size"]) for row in rows_of(tmp_path / "size.csv")}
    assert list(ends.values()) == pytest.approx([4 / 7] * 3, abs=1e-3)

    edited, _ = study(MINE.replace("gradient(self.z)", "gradient(self.z + 1)"))
    assert edited["<b>mine"]["reached"] == "0"
    assert edited["gteg"] == first["gteg"]


@pytest.mark.launches
@pytest.mark.parametrize(
    ("method", "complaint"),
    [("absent:Mine", "absent"), ("mine:make", "must be a subclass"), ("mine:Impostor", "`name` of its own")],
)
def test_a_method_that_cannot_be_studied_is_bad_input(tmp_path, method, complaint):
    (tmp_path / "mine.py").write_text(MINE)
    done = decsp(*STUDY, f"--methods=gteg,{method}", cwd=tmp_path)
    assert done.returncode == 2 and complaint in done.stderr and "Traceback" not in done.stderr


def spaces(search_space):
    declared = {"search_space": search_space, "default_parameters": {"momentum": 0.5, "inner": 4}}
    return own_search_spaces(type("Mine", (Method,), declared), Lx=2.0, Ly=4.0)


def test_what_a_search_space_varies():
    assert spaces(None)[0].options_at([1.0]) == {"step": 0.5, "parameters": {}}
    (space,) = spaces({"step_x": None, "momentum": (0.1, 0.9), "inner": None})
    assert space.options_at([0, 0, 5, -0.5]) == {
        "step": [0.5, 0.25],
        "parameters": {"momentum": 0.9, "inner": 2},
    }
    assert [one.options_at([0])["parameters"] for one in spaces({"inner": [1, 8]})] == [
        {"inner": 1},
        {"inner": 8},
    ]


@pytest.mark.parametrize(
    "space", [3, {"typo": None}, {"momentum": (1, 0.1)}, {"momentum": -1}, {"inner": []}, {"inner": [1] * 17}]
)
def test_a_bad_search_space_is_refused(space):
    with pytest.raises(InputError, match=r"Mine\.search_space"):
        spaces(space)
