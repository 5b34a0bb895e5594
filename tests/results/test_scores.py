import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from decsp_mpi.results import prediction

GENERATOR = np.random.default_rng(0)
POSITIVE = GENERATOR.random(60) < 0.4
SCORES = np.round(GENERATOR.standard_normal(60) + POSITIVE - 0.5, 0)  # Whole numbers, so many ties.


def test_auc_with_ties():
    assert prediction.area_under_curve(SCORES, POSITIVE) == pytest.approx(roc_auc_score(POSITIVE, SCORES))


@pytest.mark.parametrize("reach", [0, 0.5, 1, 2.5])
@pytest.mark.parametrize("scores", [SCORES, -SCORES], ids=["good", "worst inside the range"])
def test_worst_cases_equal_a_search(scores, reach):
    shifts = np.arange(-reach, reach + 0.1, 0.25)
    right = (scores + shifts[:, None] > 0) == POSITIVE
    assert prediction.worst_shared_accuracy(scores, POSITIVE, reach) == right.mean(axis=1).min()
    assert prediction.worst_per_row_accuracy(scores, POSITIVE, reach) == right.all(axis=0).mean()
