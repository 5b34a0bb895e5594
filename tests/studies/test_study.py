import csv
import json
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest

from decsp_mpi import load_result
from decsp_mpi.cli import main
from decsp_mpi.figures import figure
from tests.commands import decsp

DATA = "<i>rows&.npz"
SMALL = ("--nodes=3", "--batches=2", "--topologies=ring", "--seeds=2", "--trials=4", "--trial-rounds=60")
BUDGETS = ("--rounds=150", "--paper-rounds=20")
ONE_SERIES = ("study", "methods", "--methods=cdpsvrg", "--steps=tuned", *SMALL, *BUDGETS, "--out=out")

FRAGILE = """
from decsp_mpi import QuadraticGame

class Fragile(QuadraticGame):
    def constants_under(self, rule):
        raise RuntimeError("a bug in a user's problem")

def make(rank, nodes):
    return Fragile(rank=rank, nodes=nodes, dim_x=2, dim_y=2, batches=2)
"""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def write_rows(folder, seed):
    features = np.random.default_rng(seed).normal(size=(60, 4))
    np.savez(folder / DATA, X=features, y=np.arange(60) % 2)


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    write_rows(folder, 0)
    words = ("--methods=cdpsvrg,gteg", "--steps=tuned,auto", "--node-counts=2,3", "--out=out")
    done = decsp("study", "all", "--data", DATA, *SMALL, *BUDGETS, *words, cwd=folder)
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip() == "out/all.html"
    return folder


@pytest.mark.launches
def test_the_report_stands_alone_and_keeps_text_as_text(studied):
    page = Page(studied / "out" / "all.html")
    assert DATA in page.text and not page.tags & {"i", "script", "link"}
    assert all(source.startswith("data:image/png") for source in page.sources)
    assert len(page.sources) == 6 * figure.can_draw()
    studies = {row["study"] for row in rows_of(studied / "out" / "all-findings.csv")}
    assert studies == {"bits", "compression-error", "ref-prob", "nodes"}


@pytest.mark.launches
def test_reported_costs_are_those_in_the_result_files(studied):
    rows = [row for row in rows_of(studied / "out" / "all-costs.csv") if row["study"] in ("methods", "nodes")]
    assert sorted(row["nodes"] for row in rows) == ["2", "3", "3", "3", "3", "3"]
    for row in rows:
        results = [load_result(studied / "out" / name) for name in row["files"].split()]
        assert [result.config["seed"] for result in results] == [0, 1]
        assert {result.nodes_x.shape[0] for result in results} == {int(row["nodes"])}
        traces, target = [result.trace for result in results], float(row["target"])
        sent = [(trace["bytes"] + trace["control_bytes"])[trace["distance"] <= target][0] for trace in traces]
        assert (row["reached"], float(row["bytes"])) == ("1", np.mean(sent))


@pytest.mark.launches
@pytest.mark.parametrize("y", ["distance", "residual", "consensus"])
def test_a_reported_run_can_be_drawn(studied, tmp_path, y):
    files = map(str, studied.glob("out/results/gteg-*"))
    assert main(["plot", *files, "--y", y, "--out", str(tmp_path / "curve.csv")]) == 0
    values = [float(row[y]) for row in rows_of(tmp_path / "curve.csv")]
    assert len(values) > 3 and values[-1] < max(values) / 100


@pytest.mark.launches
def test_plain_and_its_old_spelling_are_the_same_runs(studied, tmp_path):
    def rows_in(folder, name):
        rows = rows_of(folder / "out" / f"{name}-costs.csv")
        return [row for row in rows if row["study"] == "compression-error"]

    write_rows(tmp_path, 0)
    words = ("--steps=plain", "--methods=cdpsvrg", "--out=out")
    done = decsp("study", "compression-error", "--data", DATA, *SMALL, *BUDGETS, *words, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (old,), (new,) = rows_in(studied, "all"), rows_in(tmp_path, "compression-error")
    assert "cdpsvrg-auto-" in old["files"] and old["steps"] == "auto"
    assert new == old | {"steps": "plain", "files": old["files"].replace("auto-ring", "plain-ring")}


@pytest.mark.launches
def test_only_the_same_run_counts_as_finished(studied, tmp_path):
    shutil.copytree(studied, tmp_path, dirs_exist_ok=True)

    def is_skipped(*more):
        done = decsp(*ONE_SERIES, "--data", DATA, *more, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return "already finished" in done.stderr

    assert is_skipped()
    assert not is_skipped("--rounds=151")
    write_rows(tmp_path, 1)
    assert not is_skipped()


@pytest.mark.launches
def test_a_run_that_brings_the_job_down_is_recorded_and_the_rest_goes_on(tmp_path):
    (tmp_path / "fragile.py").write_text(FRAGILE)
    words = ("--problem=fragile:make", "--nodes=2", "--topologies=ring", "--seeds=1", "--methods=cdpsvrg")
    done = decsp("study", "compression-error", *words, *BUDGETS, "--out=out", cwd=tmp_path)
    assert done.returncode == 1 and "a bug in a user's problem" in done.stderr
    stored = json.loads((tmp_path / "out" / "compression-error.json").read_text())
    failed = {one["steps"]: one["runs"][0]["stop_reason"] == "failed" for one in stored["series"]}
    assert failed == {"plain": False, "paper": True}
    assert "the MPI job died in this run" in Page(tmp_path / "out" / "compression-error.html").text


@pytest.mark.launches
def test_bad_data_is_bad_input(tmp_path):
    done = decsp("study", "bits", "--nodes=2", "--data=absent.svm", cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("absent.svm does not exist") == 1


@pytest.mark.parametrize(
    "words, complaint",
    [
        (["speed"], "Choose from methods"),
        (["bits", "--steps=tuned"], "takes --steps plain for cdpsvrg"),
        (["bits", "--methods=gteg"], "nothing to run"),
        (["nodes", "--node-counts=1,4"], "2 or more"),
        (["all", "--seeds=0"], "--seeds is 0"),
        (["all", "--target=nan"], "--target is nan"),
        (["all", "--out=."], "files that no study wrote"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(tmp_path, monkeypatch, capsys, words, complaint):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("decsp_mpi.cli.study.launched", lambda: (1, 0))
    (tmp_path / "all.html").write_text("mine")
    assert main(["study", *words]) == 2
    assert complaint in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["all.html"]
