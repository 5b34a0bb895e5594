"""`predict` on the results of real one-node runs."""

import argparse
import csv
import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import StandardScaler, normalize

from decsp_mpi.cli import predict
from decsp_mpi.errors import InputError
from decsp_mpi.network.launching.mpirun import run_job

pytestmark = pytest.mark.launches

GENERATOR = np.random.default_rng(0)
FEATURES = GENERATOR.normal([5, -3, 0], [10, 0.1, 1], (80, 3))
POSITIVE = FEATURES[:, 2] + GENERATOR.normal(0, 0.5, 80) > 0
LABELS = np.where(POSITIVE, "=1+1", "3-4; é")
PREPARED = np.column_stack([StandardScaler().fit_transform(FEATURES), np.ones(80)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("predict")
    with (folder / "rows.csv").open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream).writerows([[*"abcy"], *zip(*FEATURES.T.tolist(), LABELS, strict=True)])
    for problem in ("robust-logistic", "auc"):
        options = [
            "--problem",
            problem,
            "--scale",
            "standard",
            "--intercept",
            "--rounds",
            "200",
            "--tol",
            "0",
        ]
        files = ["--data", str(folder / "rows.csv"), "--out", str(folder / f"{problem}.h5")]
        job = run_job(2, ["-m", "decsp_mpi.cdpsvrg", *options, *files], timeout=120)
        assert job.returncode == 0, job.stderr
    return folder


@pytest.fixture
def run(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(*options, problem="robust-logistic"):
        parser = argparse.ArgumentParser()
        predict.add_arguments(parser)
        inputs = [str(folder / f"{problem}.h5"), "--data", str(folder / "rows.csv")]
        assert predict.run(parser.parse_args([*inputs, *options])) == 0
        return capsys.readouterr().out

    return command


def written(path):
    with open(path, encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize("problem", ["robust-logistic", "auc"])
def test_scores_repeat_the_preprocessing(folder, run, problem):
    summary = json.loads(run("--json", problem=problem))
    with h5py.File(folder / f"{problem}.h5") as result:
        x = result["x"][:]
    scores, threshold = (normalize(PREPARED) @ x[:4], x[4:].mean()) if problem == "auc" else (PREPARED @ x, 0)

    rows = written(summary["out"])
    assert_allclose([float(row["score"]) for row in rows], scores, atol=1e-12)
    assert [row["predicted"] == "'=1+1" for row in rows] == (scores > threshold).tolist()
    assert summary["accuracy"] == np.mean((scores > threshold) == POSITIVE) > 0.7
    assert summary["auc"] == pytest.approx(roc_auc_score(POSITIVE, scores))
    assert ("worst_case_accuracy" in summary) == (problem != "auc")


def test_labels_stay_text_in_a_spreadsheet(run, tmp_path):
    run("--out", "scores.csv")
    assert [row["label"] for row in written("scores.csv")] == [f"'{label}" for label in LABELS]
    assert '"\'3-4; é"' in (tmp_path / "scores.csv").read_text(encoding="utf-8")


def test_nothing_is_replaced_unasked(folder, run, tmp_path):
    assert len({json.loads(run("--json"))["out"] for _ in range(2)}) == 2
    (tmp_path / "scores.csv").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        run("--out", "scores.csv")
    assert (tmp_path / "scores.csv").read_text() == "mine"
    assert "worst-case accuracy" in run("--out", "scores.csv", "--overwrite")
    assert len(written("scores.csv")) == 80
    with pytest.raises(InputError, match="is an input"):
        run("--out", str(folder / "rows.csv"), "--overwrite")


def test_command_never_starts_mpi(folder, tmp_path):
    command = ["-m", "decsp_mpi", "predict", folder / "auc.h5", "--data", folder / "rows.csv"]
    command += ["--out", tmp_path / "scores.csv"]
    done = subprocess.run([sys.executable, "-v", *command], capture_output=True, text=True)
    assert done.returncode == 0 and "import 'h5py'" in done.stderr and "mpi4py.MPI" not in done.stderr
