"""The command line as a user meets it."""

import json
import subprocess
import sys

import h5py
import numpy as np
import pytest

from tests.commands import ROOT, decsp

pytestmark = pytest.mark.launches


def test_the_bare_command_and_show(tmp_path):
    job = decsp("run", "crdpsg", ranks=4, cwd=tmp_path)
    assert job.returncode == 0
    for word in ("synthetic", "2x2 torus", "step size s", "compiled"):
        assert job.stderr.count(word) == 1
    for word in (
        "converged",
        "objective",
        "majority",
        "of payload",
        "for control",
        "the paper assumes 5",
        "than float64",
    ):
        assert job.stdout.count(word) == 1

    (path,) = tmp_path.iterdir()
    assert decsp("show", path.name, cwd=tmp_path).stdout.endswith(job.stdout)
    with h5py.File(path) as file:
        assert (file.attrs["format_version"], file.attrs["method"]) == (4, "crdpsg")
        assert json.loads(file.attrs["config"])["bits"] == 4
        assert file["nodes/x"].shape == (4, 100)
        np.testing.assert_allclose(file["y"], np.mean(file["nodes/y"], axis=0))
        assert file["trace/round"][-1] == file.attrs["rounds"] == file["traffic/messages"][0]
        assert set(file["trace"]) == {
            "round",
            "hops",
            "gradients",
            "bytes",
            "control_bytes",
            "seconds",
            "residual",
            "consensus",
            "compression_error",
            "objective",
            "watch_bytes",
            "watch_hops",
            "watch_seconds",
        }


@pytest.mark.parametrize("problem", ["auc", "quadratic"])
def test_json_and_quiet(tmp_path, problem):
    job = decsp("run", "cdpsvrg", "--problem", problem, "--l1", 0.001, "--json", "--quiet", cwd=tmp_path)
    summary = json.loads(job.stdout)
    assert (job.returncode, job.stderr, summary["stop_reason"]) == (0, "", "converged")
    assert (tmp_path / summary["out"]).exists()


def test_a_result_as_the_reference_and_no_silent_overwriting(tmp_path):
    assert decsp("run", "cdpsvrg", "--out", "first.h5", cwd=tmp_path).returncode == 0
    before = (tmp_path / "first.h5").read_bytes()
    assert decsp("run", "cdpsvrg", "--out", "first.h5", cwd=tmp_path).returncode == 2
    assert (tmp_path / "first.h5").read_bytes() == before
    job = decsp("run", "cdpsvrg", "--reference", "first.h5", "--json", ranks=3, cwd=tmp_path)
    assert json.loads(job.stdout)["distance"] < 1e-18


def test_divergence_exits_with_3_and_keeps_its_result(tmp_path):
    job = decsp("run", "cdpsvrg", "--problem", "quadratic", "--step", 50, "--out", "run.h5", cwd=tmp_path)
    assert job.returncode == 3
    assert "--step may be too large" in decsp("show", tmp_path / "run.h5").stdout


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--bits 33", "--bits"),
        ("--rounds -1", "--rounds is -1"),
        ("--tol nan", "--tol is nan"),
        ("--lam 0", "--lam is 0"),
        ("--local-steps many", "--local-steps"),
        ("--topology torus:4x5", "20 nodes"),
        ("--topology mesh", "cannot read the graph"),
        ("--problem nowhere:make", "No module named"),
        ("--problem quadratic --beta 2", "no use for --beta"),
        ("--problem quadratic --data rows.svm", "reads no data"),
        ("--steps theory --lam 0.001", "--beta above"),
        ("--reference missing.h5", "no file"),
        ("--resume", "needs --out"),
    ],
)
def test_bad_options(tmp_path, options, cause):
    job = decsp("run", "cdpsvrg", *options.split(), cwd=tmp_path)
    assert (job.returncode, job.stdout, len(job.stderr.splitlines())) == (2, "", 1)
    assert cause in job.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "cause"), [("--colour", "--colour"), ("--data bad.svm", "bad.svm, line 2")]
)
def test_an_error_is_printed_once_on_many_ranks(tmp_path, options, cause):
    (tmp_path / "bad.svm").write_text("1 1:2\n-1 1:x\n1 2:1\n-1 1:1\n")
    job = decsp("run", "cdpsvrg", *options.split(), ranks=3, cwd=tmp_path)
    assert job.returncode == 2
    assert job.stderr.count(cause) == 1
    assert "Traceback" not in job.stderr


def test_an_exception_on_one_rank_ends_the_job(tmp_path):
    (tmp_path / "broken.py").write_text(
        "import decsp_mpi\n"
        "def make(rank):\n"
        "    return decsp_mpi.Problem(lambda x, y, _: (x - 2 + 0 / int(rank != 2 or x[0] < 1.5), -y), 1, 1)\n"
    )
    job = decsp("run", "cdpsvrg", "--problem", "broken.py:make", ranks=3, cwd=tmp_path)
    assert job.returncode == 1
    assert "Rank 2 failed" in job.stderr and "ZeroDivisionError" in job.stderr


def test_help_and_show_start_no_mpi():
    script = (
        "import contextlib, sys, decsp_mpi, decsp_mpi.cli\n"
        "[getattr(decsp_mpi, name) for name in decsp_mpi.__all__]\n"
        "for words in [[name, '--help'] for name in decsp_mpi.cli.COMMANDS] + [['show', 'missing.h5']]:\n"
        "    with contextlib.suppress(SystemExit):\n"
        "        decsp_mpi.cli.main(words)\n"
        "sys.exit('mpi4py.MPI' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True).returncode == 0


def test_a_run_starts_from_the_answer_of_one_on_more_ranks(tmp_path):
    command = ["run", "cdpsvrg", "--problem", "quadratic", "--rounds"]
    assert decsp(*command, 9, "--out", "two.h5", ranks=2, cwd=tmp_path).returncode == 0
    assert decsp(*command, 0, "--start", "two.h5", "--out", "one.h5", cwd=tmp_path).returncode == 0
    with h5py.File(tmp_path / "two.h5") as two, h5py.File(tmp_path / "one.h5") as one:
        assert np.any(two["x"])
        np.testing.assert_array_equal(one["x"], two["x"])
