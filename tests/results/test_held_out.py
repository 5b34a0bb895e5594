"""`test_data`, against NumPy's arithmetic on the raw rows."""

import numpy as np
import pytest

from decsp_mpi import AucMaximization, InputError, Problem, QuadraticGame, RobustLogistic, load_data, solve

pytestmark = pytest.mark.mpi

rng = np.random.default_rng(0)
ROWS = rng.normal(size=(300, 6)) * [1, 10, 100, 0.1, 1, 1] + 50
POSITIVE = ROWS[:, 0] + ROWS[:, 2] / 100 + rng.normal(size=300) > 50.5
ROWS[200:, 0] += 0.5  # So the test rows' own mean would be the wrong one.
TRAINING, TEST = slice(200), slice(200, None)


def write(comm, path, rows, labels):
    if comm.rank == 0 and path.suffix == ".csv":
        np.savetxt(path, np.column_stack([rows, labels]), delimiter=",")
    elif comm.rank == 0:
        entries = (" ".join(f"{column}:{value}" for column, value in enumerate(row, 1)) for row in rows)
        path.write_text("".join(f"{label:d} {text}\n" for label, text in zip(labels, entries, strict=True)))
    comm.barrier()
    return path


@pytest.fixture
def data(comm, common_path):
    return load_data(
        write(comm, common_path / "train.csv", ROWS[TRAINING], POSITIVE[TRAINING]), scale="standard"
    )


def least_squares(data, scores=lambda x, rows: rows @ x):
    A, b = data.features, data.labels
    return Problem(lambda x, y, batch: ((A @ x - b) @ A / len(A), -y), 6, 1, data=data, scores=scores)


@pytest.mark.parametrize("kind", [RobustLogistic, AucMaximization, least_squares])
@pytest.mark.parametrize("name", ["test.csv", "test.svm"])
def test_the_rows_get_the_training_rows_scaling(comm, common_path, data, kind, name):
    path = write(comm, common_path / name, ROWS[TEST], 1 * POSITIVE[TEST])
    result = solve(kind(data), "tree-qn", test_data=path, rounds=10)
    scores = (ROWS[TEST] - ROWS[TRAINING].mean(axis=0)) / ROWS[TRAINING].std(axis=0) @ result.x[:6]
    threshold = result.x[6:].mean() if kind is AucMaximization else 0
    pairs = scores[POSITIVE[TEST], None] > scores[~POSITIVE[TEST]]
    expected = {"test_accuracy": np.mean((scores > threshold) == POSITIVE[TEST]), "test_auc": pairs.mean()}
    assert result.summary["recorded"] == pytest.approx(expected)
    assert result.trace["test_auc"][0] == 0.5 and expected["test_auc"] > 0.8


@pytest.mark.parametrize("name", ["test.csv", "test.svm"])
@pytest.mark.parametrize("width", [2, 12])
def test_rows_with_other_columns_are_refused_on_every_rank(comm, common_path, data, name, width):
    path = write(comm, common_path / name, np.tile(ROWS, 2)[TEST, :width], 1 * POSITIVE[TEST])
    with pytest.raises(InputError, match=r"--test-data: .* has \d+ .* but training had 6"):
        solve(RobustLogistic(data), test_data=path)


def test_other_bad_input(comm, common_path, data):
    path = common_path / "train.csv"
    for problem, options, complaint in [
        (RobustLogistic(data), {"test_data": common_path / "absent.csv"}, "absent.csv does not exist"),
        (QuadraticGame(comm.rank, comm.size), {}, "needs a problem that scores rows"),
        (least_squares(data, lambda x, rows: x), {}, "6 numbers for 200 rows"),
        (RobustLogistic(data), {"record": {"test_auc": max}}, "which --test-data uses"),
    ]:
        with pytest.raises(InputError, match=complaint):
            solve(problem, **{"test_data": path} | options)
