from dataclasses import replace

import numpy as np
import pytest

from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Classes, Column, Layout, Preprocessing
from decsp_mpi.errors import InputError
from decsp_mpi.problems.built_in import LinearRule
from decsp_mpi.results.prediction import Classifier, predict
from tests.data.reading import write

# score = (a1 - 1) / 2 + 10 a2 + 100
INDEXED = Classifier(
    Preprocessing(Layout(2, 1), Classes("1", ("-1",)), np.array([1.0, 0]), np.array([2.0, 1]), True),
    LinearRule(np.array([1.0, 10, 100])),
)
# score = age + (10 in Bonn, -100 in Rome)
COLUMNS = (Column(1, "age"), Column(2, "city", ("Bonn", "Rome")))
TABULAR = Classifier(
    Preprocessing(Layout(3, None, COLUMNS, Column(3, "y"), (Column(0, "id"),)), Classes("yes", ("no",))),
    LinearRule(np.array([1.0, 10, -100])),
)


@pytest.fixture
def scored(tmp_path):
    def score(classifier, text, **options):
        return predict(classifier, DataOptions(write(tmp_path, text, "rows"), **options))

    return score


@pytest.mark.parametrize(
    ("text", "scores", "notice"),
    [
        ("1 1:3 2:1\n-1 1:5\n", [111, 102], None),
        ("1 1:3\n-1\n", [101, 99.5], None),
        ("1 1:3 9:7\n-1 2:1\n", [101, 109.5], "higher indices are ignored"),
        ("1:3 2:1\n1:5\n", [111, 102], "no labels"),
        ("1 1:3 2:1\n1 1:5\n", [111, 102], "one class"),
        ("3,1,1\n5,0,-1\n", [111, 102], None),
        ("3,1\n5,0\n", [111, 102], "no labels"),
    ],
)
def test_files_unlike_libsvm_training(scored, text, scores, notice):
    prediction = scored(INDEXED, text)
    assert prediction.scores.tolist() == scores
    assert notice in prediction.notices[0] if notice else not prediction.notices


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("id,age,city,y\nA,1,Bonn,yes\nB,2,Rome,no\n", ["yes", "no"]),
        ("y,City,note,age\nyes,Bonn,,1\nno,Rome,x,2\n", ["yes", "no"]),
        ("city,age\nBonn,1\nRome,2\n", None),
        ("A,1,Bonn,yes\nB,2,Rome,no\n", ["yes", "no"]),
        ("1,Bonn\n2,Rome\n", None),
    ],
)
def test_table_columns_are_matched(scored, text, labels):
    prediction = scored(TABULAR, text)
    assert (prediction.scores.tolist(), prediction.predicted) == ([11, -98], ["yes", "no"])
    assert (prediction.labels, prediction.metrics.get("accuracy")) == (labels, labels and 1)


def test_unseen_category_adds_nothing(scored):
    prediction = scored(TABULAR, "age,city\n5,Oslo\n")
    assert prediction.scores.tolist() == [5] and "'Oslo'" in prediction.notices[0]


@pytest.mark.parametrize(
    ("classifier", "text", "cause"),
    [
        (INDEXED, "1 0:1\n", "--index-base 0"),
        (INDEXED, "1 1:1\n0 1:1\n", "line 2: the label '0'"),
        (INDEXED, "1:1\n1 1:1\n", "line 2: this row has a label"),
        (INDEXED, "4,3,2,1\n4,3,2,1\n", "has 4 columns"),
        (INDEXED, "", "no rows"),
        (TABULAR, "age,y\n1,no\n", "lacks the columns 'city'"),
        (TABULAR, "age,city\nold,Bonn\n", "line 2: 'old'"),
        (TABULAR, "age,city\n1,Bonn\n2,\n", "line 3: .*missing"),
        (TABULAR, "1,Bonn,yes\n2,Rome,no\n", "--label-column or --drop-columns"),
        (TABULAR, "1 1:1\n", "give a table"),
    ],
)
def test_refusals(scored, classifier, text, cause):
    with pytest.raises(InputError, match=cause):
        scored(classifier, text)


def test_labels_other_than_trainings(scored):
    text = "7 1:1\n0 1:1\n0 1:1\n1 1:1\n"
    assert scored(INDEXED, text, positive=0).metrics["accuracy"] == 0.5
    against_rest = replace(INDEXED.preprocessing, classes=Classes("1", ("2", "7"), against_rest=True))
    assert scored(replace(INDEXED, preprocessing=against_rest), text).metrics["accuracy"] == 0.25


def test_perturbation_reaches_radius_times_the_norm_of_x(scored):
    plain = Preprocessing(Layout(2, 1), Classes("1", ("-1",)))
    classifier = Classifier(plain, LinearRule(np.array([3.0, 4]), radius=2))  # Scores can move by 10.
    metrics = scored(classifier, "1 1:3\n1 2:3\n-1 2:-2\n-1 1:-4\n").metrics
    assert (metrics["worst_case_accuracy"], metrics["worst_case_accuracy_per_row"]) == (0.75, 0.5)


def test_labels_and_categories_in_another_programs_spelling(scored):
    layout = Layout(2, None, (Column(0, "member", ("False", "True")),), Column(1, "y"))
    classifier = Classifier(
        Preprocessing(layout, Classes("True", ("False",))), LinearRule(np.array([-1.0, 1]))
    )
    for text in ("member,y\nTRUE,TRUE\nFALSE,FALSE\n", "member,y\n1,1.0\n0,0.0\n"):
        prediction = scored(classifier, text)
        assert (prediction.scores.tolist(), prediction.metrics["accuracy"]) == ([1, -1], 1)


def test_gaps_are_treated_as_in_training(scored):
    def trained(**fields):
        return replace(TABULAR, preprocessing=replace(TABULAR.preprocessing, **fields))

    text = "age,city,y\n,Bonn,yes\n2,Rome,\n3,,no\n4,Rome,no\n"
    imputed = scored(trained(missing="impute", means=np.array([40.0, 0.5, 0.5])), text)
    assert imputed.scores.tolist() == [50, -98, 3, -96] and imputed.metrics["accuracy"] == 2 / 3
    dropped = scored(trained(missing="drop"), text)
    assert (dropped.scores.tolist(), dropped.rows.tolist()) == ([-98, -96], [2, 4])
    with pytest.raises(InputError, match="no means to impute"):
        scored(TABULAR, text, missing="impute")
