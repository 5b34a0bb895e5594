"""A result reads its data as its own run did. The fixtures are never regenerated.

For each FORMAT, a fixture holds the data t.FORMAT, the result FORMAT.h5 of a run on one rank with OPTIONS and
`--rounds 10`, and FORMAT-scores.csv from `predict`. Release 53c4b1c wrote version 1. The later reader
gives other rows for each of those files, or refuses it.
"""

import json
import zipfile

import numpy as np
import pytest

from decsp_mpi import InputError, RobustLogistic, load_data, load_result, solve
from decsp_mpi.data.options import DataOptions
from decsp_mpi.results.prediction import Classifier, predict
from tests.commands import ROOT, decsp

OPTIONS = ["--missing", "impute", "--scale", "maxabs", "--lam", 0.1, "--batches", 2, "--steps", "plain"]
RUNS = [(1, name) for name in ("parquet", "arff", "xlsx", "mat", "csv", "npz")] + [
    (2, "parquet"),
    (2, "arff"),
]


def unpacked(folder, version, name):
    with zipfile.ZipFile(ROOT / f"tests/fixtures/readers/version-{version}.zip") as archive:
        archive.extractall(folder)
    return folder / f"t.{name}", folder / f"{name}.h5"


@pytest.mark.parametrize(("version", "name"), RUNS)
def test_predict_gives_the_scores_that_it_gave(tmp_path, version, name):
    data, result = unpacked(tmp_path, version, name)
    scored = predict(Classifier.from_result(load_result(result)), DataOptions(data))
    expected = np.loadtxt(tmp_path / f"{name}-scores.csv", delimiter=",", skiprows=1, usecols=0)
    np.testing.assert_allclose(scored.scores, expected, rtol=1e-12)
    fault = {"csv": "line 22 starts no row", "xlsx": "never computed"}.get(name, "")
    assert fault in " ".join(scored.notices)


@pytest.mark.launches
@pytest.mark.parametrize(("version", "name"), RUNS[:-1])
def test_resume_finds_the_rows_that_the_run_had(tmp_path, version, name):
    data, result = unpacked(tmp_path, version, name)
    dropping = ["--drop-columns", "note"] * (name == "csv")
    done = decsp(
        "run", "cdpsvrg", "--data", data, *OPTIONS, *dropping, "--rounds", 12, "--out", result, "--resume"
    )
    assert done.returncode == 0, done.stderr  # It compares a checksum of the rows.
    resumed = load_result(result)
    assert (resumed.rounds, json.loads(resumed.preprocessing["recipe"])["version"]) == (12, version)


@pytest.mark.mpi
def test_a_script_is_told_how_to_resume(comm, tmp_path):
    data, result = unpacked(tmp_path, 1, "parquet")
    alone = comm.Split(comm.rank)

    def resume(**options):
        shard = load_data(data, comm=alone, missing="impute", scale="maxabs", **options)
        problem = RobustLogistic(shard, lam=0.1, batches=2)
        return solve(problem, comm=alone, steps="plain", rounds=12, out=result, resume=True)

    with pytest.raises(InputError, match="reader_version=1"):
        resume()
    assert resume(reader_version=1).rounds == 12
    alone.Free()
