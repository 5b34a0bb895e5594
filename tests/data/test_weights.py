"""Weights of rows and of classes, from the data to the answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.utils import compute_sample_weight

from decsp_mpi import AucMaximization, InputError, RobustLogistic, load_data, local_data, solve

pytestmark = pytest.mark.mpi

RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 3))
Y = (X @ [1, -1, 0.5] + RNG.normal(size=90) > 0.8).astype(int)
COUNTS = RNG.integers(0, 4, 90) * (1 + Y)


@pytest.mark.parametrize("by_class", [False, True])
def test_logistic_regression_equals_scikit_learns(comm, common_path, by_class):
    if comm.rank == 0:
        pd.DataFrame(X).add_prefix("c").assign(y=Y, w=COUNTS / 7).to_csv(common_path / "t.csv", index=False)
    options = {"class_weight": "balanced", "drop_columns": "w"} if by_class else {"weight_column": "w"}
    data = load_data(common_path / "t.csv", comm=comm, **options)
    x = solve(RobustLogistic(data, lam=0.1, radius_y=0, batches=2), comm=comm, tol=1e-8).x

    weights = compute_sample_weight("balanced", Y) if by_class else COUNTS
    model = LogisticRegression(C=1 / (0.1 * weights.sum()), fit_intercept=False, tol=1e-10)
    assert_allclose(x, model.fit(X, Y, weights).coef_[0], atol=1e-5)
    assert comm.allreduce(data.row_weights.sum()) == pytest.approx(90)


def test_auc_counts_a_weight_as_repeated_rows(comm):
    rows, labels, counts = (array[comm.rank :: comm.size] for array in (X, Y, COUNTS))
    weighted = local_data(rows, labels, row_weights=counts, comm=comm, unit_rows=True)
    repeated = local_data(rows.repeat(counts, axis=0), labels.repeat(counts), comm=comm, unit_rows=True)
    first, second = (
        solve(AucMaximization(data, lam=0.1, batches=2), comm=comm, tol=1e-8) for data in (weighted, repeated)
    )
    assert_allclose([*first.x, *first.y], [*second.x, *second.y], atol=1e-5)


def test_balanced_classes_keep_the_ratios_of_their_rows(comm):
    options = {"class_weight": "balanced", "partition": "contiguous"}
    data = local_data(np.eye(4), [0, 0, 0, 1], row_weights=[1, 1, 2, 50], comm=comm, **options)
    assert_allclose(data.row_weights, [0.5, 0.5, 1, 2])


@pytest.mark.parametrize(
    ("weights", "cause"),
    [([1, -1], "row 1: the weight is -1"), ([1, 0], "has the weight 0"), ([1], "one weight for each row")],
)
def test_bad_weights(comm, weights, cause):
    with pytest.raises(InputError, match=cause):
        local_data(np.eye(2), [0, 1], row_weights=weights, comm=comm)
