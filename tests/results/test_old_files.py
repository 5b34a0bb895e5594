"""Files of every released format still open and resume. The fixtures are never regenerated.

Format 1 was written on one rank by `decsp run cdpsvrg` with OPTIONS: the result with `--rounds 40`, and the
checkpoint with `--checkpoint-every`, by a run that was then killed. Format 2 has the same two files, and
its checkpoint was saved at a time limit. So was that of format 3, whose files are of `tree-qn` on two ranks.
Those of format 4 have private variables on three ranks, and are of `cdpsvrg` and of `tree-qn`.
"""

import json
import shutil

import h5py
import numpy as np
import pytest

from decsp_mpi import load_result
from tests.commands import ROOT, decsp

FOLDER = ROOT / "tests/fixtures/format-1"
OPTIONS = ["--data", FOLDER / "rows.svm", "--lam", 0.0001, "--scale", "maxabs", "--batches", 4]
FILES = {"result.h5": "rounds", "checkpoint.h5": "running"}


@pytest.mark.parametrize(("name", "stop_reason"), FILES.items())
def test_they_open_whole(name, stop_reason):
    result = load_result(FOLDER / name)
    assert (result.method, result.stop_reason, result.config["problem"]["lam"]) == (
        "cdpsvrg",
        stop_reason,
        1e-4,
    )
    with h5py.File(FOLDER / name) as file:
        assert file.attrs["format_version"] == 1
        np.testing.assert_array_equal(result.nodes_x, file["nodes/x"])
        for group in ("trace", "traffic", "control", "preprocessing"):
            assert set(getattr(result, group)) == set(file[group])


@pytest.mark.launches
@pytest.mark.parametrize("name", FILES)
def test_they_show_predict_and_resume(name, tmp_path):
    old = shutil.copy(FOLDER / name, tmp_path)
    assert "robust-logistic" in decsp("show", old).stdout
    assert decsp("predict", old, "--data", FOLDER / "rows.svm", cwd=tmp_path).returncode == 0

    rounds = load_result(old).rounds + 30
    common = ["run", "cdpsvrg", *OPTIONS, "--tol", 0, "--rounds", rounds, "--json"]
    assert json.loads(decsp(*common, "--out", old, "--resume").stdout)["rounds"] == rounds
    decsp(*common, "--steps", "plain", "--out", tmp_path / "unbroken.h5")
    np.testing.assert_allclose(load_result(old).x, load_result(tmp_path / "unbroken.h5").x, atol=1e-9)


@pytest.mark.launches
@pytest.mark.parametrize("name", FILES)
def test_format_2_opens_and_resumes_to_the_answer(name, tmp_path):
    old = shutil.copy(FOLDER.with_name("format-2") / name, tmp_path)
    saved = load_result(old)
    assert (saved.format_version, saved.config["setup"]["rule"], saved.converged) == (2, "auto", False)
    assert saved.summary["total_bytes"] == saved.trace["bytes"][-1] + saved.trace["control_bytes"][-1]

    common = ["run", "cdpsvrg", *OPTIONS, "--rounds", 10_000]
    resumed = decsp(*common, "--out", old, "--resume")
    decsp(*common, "--out", tmp_path / "unbroken.h5")
    assert load_result(old).converged, resumed.stderr
    np.testing.assert_allclose(load_result(old).x, load_result(tmp_path / "unbroken.h5").x, atol=1e-6)


@pytest.mark.launches
@pytest.mark.parametrize("name", FILES)
def test_format_3_opens_and_resumes_to_the_answer(name, tmp_path):
    old = shutil.copy(FOLDER.with_name("format-3") / name, tmp_path)
    saved = load_result(old)
    assert (saved.format_version, saved.summary["finished_by"], saved.converged) == (3, "tree-qn", False)
    assert saved.summary["hops"] == saved.trace["hops"][-1] > 2 * saved.rounds

    decsp("run", "tree-qn", *OPTIONS, "--out", old, "--resume", ranks=2)
    decsp("run", "cdpsvrg", *OPTIONS, "--out", tmp_path / "other.h5")
    assert load_result(old).converged
    np.testing.assert_array_equal(load_result(old).trace["hops"][:3], saved.trace["hops"][:3])
    np.testing.assert_allclose(load_result(old).x, load_result(tmp_path / "other.h5").x, atol=1e-6)


@pytest.mark.launches
@pytest.mark.parametrize("name", FILES)
def test_format_4_opens_and_resumes_with_each_ranks_variables(name, tmp_path):
    old = shutil.copy(FOLDER.with_name("format-4") / name, tmp_path)
    saved = [load_result(old, rank) for rank in range(3)]
    assert [(one.format_version, one.x["u"].size) for one in saved] == [(4, 5), (4, 0), (4, 7)]

    problem = ["--problem", "tests.private.problems:for_the_fixtures"]
    job = decsp("run", saved[0].method, *problem, "--out", old, "--resume", ranks=3)
    assert load_result(old).converged and not saved[0].converged, job.stderr
    np.testing.assert_array_equal(load_result(old).trace["bytes"][:2], saved[0].trace["bytes"][:2])
    found = load_result(old, 2)
    np.testing.assert_allclose(found.y["s"], found.x["c"], atol=1e-8)
    assert np.ptp(found.y["v"] / found.x["u"]) < 0.4  # v = K u, with K between 0.2 and 0.6


@pytest.mark.launches
def test_a_run_on_sparse_data_that_was_not_centered_resumes(tmp_path):
    """Format 1 centered no column of sparse data."""
    rows = [f"{i % 2} 1:{2000 + i % 7} {2 + i % 40}:1" for i in range(80)]
    (tmp_path / "years.svm").write_text("\n".join(rows))
    common = ["run", "cdpsvrg", "--data", tmp_path / "years.svm", "--out", tmp_path / "run.h5", "--tol", 0]
    decsp(*common, "--scale", "deviation", "--rounds", 5)
    job = decsp(*common, "--scale", "standard", "--rounds", 9, "--resume")
    assert load_result(tmp_path / "run.h5").rounds == 9, job.stderr
