"""What a file declares about a column is believed."""

import datetime

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet

from decsp_mpi import load_data
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.preprocessing import Classes, Preprocessing
from decsp_mpi.errors import InputError
from decsp_mpi.problems.built_in import LinearRule
from decsp_mpi.results.prediction import Classifier, predict
from tests.data.formats.matlab import save_73, save_with_object
from tests.data.reading import read, write

Y = [0, 1, 1, 0]
X = np.arange(8.0).reshape(4, 2)


def as_parquet(folder, column, labels=Y):
    parquet.write_table(pa.table({"c": column, "y": labels}), folder / "t.parquet")
    return folder / "t.parquet"


def as_arff(folder, kind, rows, labels="{0,1}"):
    head = f"@relation t\n@attribute c {kind} % a {{note}}\n@attribute y {labels}\n@data\n"
    return write(folder, head + rows, "t.arff")


def as_records(folder, column):
    np.save(folder / "t.npy", np.rec.fromarrays([column, Y], names="c,y"))
    return folder / "t.npy"


def as_sheet(folder, *columns):
    book = openpyxl.Workbook()
    for row in [[*"abc"[: len(columns)], "y"], *zip(*columns, Y, strict=True)]:
        book.active.append(row)
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


def scores(trained, path, weights, classes=("1", ("0",)), **options):
    classifier = Classifier(
        Preprocessing(trained.layout, Classes(*classes)), LinearRule(np.array(weights, float))
    )
    return predict(classifier, DataOptions(path, **options))


def test_only_the_formats_own_mark_is_a_gap(tmp_path):
    files = (
        as_parquet(tmp_path, ["NA", None, "?", "NA"]),
        as_arff(tmp_path, "{NA,'?'}", "NA,0\n?,1\n'?',1\n{1 0}"),
    )
    for path in files:
        data = read(path, missing="drop")
        assert data.layout.columns[0].categories == ("?", "NA")
        assert data.rows.tolist() == [[0, 1], [1, 0], [0, 1]]


def test_na_is_a_class_and_predict_knows_it_in_any_file(tmp_path):
    labels = ["NA", "EU", "EU", "NA"]
    data = read(path := as_parquet(tmp_path, X[:, 0], labels))
    assert data.labels == read(as_arff(tmp_path, "real", "1,NA\n2,EU\n3,EU\n4,NA", "{EU,NA}")).labels
    np.save(tmp_path / "X.npy", X)
    assert data.labels == read(tmp_path / "X.npy", labels=path, label_column="y").labels == [1, -1, -1, 1]
    scored = scores(data, write(tmp_path, "c,y\n1,NA\n2,NA\n-1,EU\n", "t.csv"), [1], ("NA", ("EU",)))
    assert scored.labels == ["NA", "NA", "EU"] and scored.metrics["accuracy"] == 1


def test_codes_stay_categories(tmp_path):
    codes = np.array([10, 999, 20, 10])
    pd.DataFrame({"c": pd.Categorical(codes), "y": Y}).to_parquet(tmp_path / "whole.parquet")
    enum = h5py.enum_dtype({"a": 10, "b": 20, "c": 999}, "i4")
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["t"] = np.array(list(zip(codes, Y, strict=True)), [("c", enum), ("y", int)])
    texts = codes.astype(str)
    files = [tmp_path / "whole.parquet", tmp_path / "t.h5", as_parquet(tmp_path, texts.tolist())]
    files += [as_arff(tmp_path, "string", "10,0\n999,1\n20,1\n10,0"), as_records(tmp_path, texts)]
    for path in files:
        data = read(path)
        assert_array_equal(data.rows, np.eye(3)[[0, 2, 1, 0]], path.name)
        assert scores(data, path, [1, 2, 3]).scores.tolist() == [1, 3, 2, 1]


def test_many_codes_are_not_taken_for_amounts(tmp_path):
    data = read(as_parquet(tmp_path, [f"{i % 20:05}" for i in range(100)], [0, 1] * 50))
    assert_array_equal(data.rows, np.tile(np.eye(20), (5, 1)))


@pytest.mark.parametrize("rows", [30, 3000])
def test_texts_that_cannot_be_categories(tmp_path, rows):
    values, labels = np.arange(rows) / 4, [0, 1] * (rows // 2)
    data = read(as_parquet(tmp_path, list(map(str, values)), labels))
    assert data.rows.ravel().tolist() == values.tolist() and "numbers that they spell" in data.notices
    with pytest.raises(InputError, match=r"different texts.*if they are numbers, store them as such"):
        read(as_parquet(tmp_path, list(map(str, range(rows))), labels))


def test_a_numeric_attribute_holds_no_categories(tmp_path):
    with pytest.raises(InputError, match="line 5: 'low' in column 'c' is not a plain finite number"):
        read(as_arff(tmp_path, "numeric", "low,0\nhigh,1"))


def test_a_date_of_digits_is_a_date(tmp_path):
    months = pd.period_range("2020-01", periods=2, freq="M").repeat(2)
    pd.DataFrame({"c": months, "y": Y}).to_parquet(tmp_path / "t.parquet")
    dated = as_arff(tmp_path, "date yyyyMMdd", "20240105,0\n20240105,1\n20240106,1\n20240106,0")
    days = as_records(tmp_path, np.array(["2024-01-05", "2024-01-06"], "M8[D]").repeat(2))
    numeric = read(write(tmp_path, "c,y\n1,0\n2,1\n", "t.csv"))
    for path in (tmp_path / "t.parquet", dated, days):
        with pytest.raises(InputError, match="column 'c' holds dates"):
            read(path)
        with pytest.raises(InputError, match="column 'c' holds dates"):
            scores(numeric, path, [1])
        assert read(path, text_columns="c").rows.tolist() == [[1, 0], [1, 0], [0, 1], [0, 1]]


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_times_do_not_depend_on_their_unit(tmp_path, unit):
    seconds = np.array([86_400, 90, 0, 90])
    durations = seconds.astype("m8[s]").astype(f"m8[{unit}]")
    for path in (as_parquet(tmp_path, durations), as_records(tmp_path, durations)):
        assert read(path).rows.ravel().tolist() == seconds.tolist()
    moments = read(as_parquet(tmp_path, np.datetime64(0, unit) + durations), text_columns="c")
    assert moments.layout.columns[0].categories[1] == "1970-01-01 00:01:30"


def test_durations_in_a_sheet_are_seconds(tmp_path):
    pytest.importorskip(
        "openpyxl", "3.1.3", reason="an older one gives a duration as a date, which is refused"
    )
    path = as_sheet(tmp_path, [datetime.timedelta(hours=hours) for hours in (24, 48, 1, 24)])
    assert read(path).rows.ravel().tolist() == [86_400, 172_800, 3600, 86_400]


def test_a_type_that_is_not_supported_is_no_damage(tmp_path):
    lists = pa.table({"c": [[1]] * 4, "x": pa.array(X[:, 0]), "y": Y})
    parquet.write_table(lists, tmp_path / "t.parquet")
    np.save(tmp_path / "t.npy", np.rec.fromarrays([X[:, 0] * 1j, X[:, 0], Y], names="c,x,y"))
    for path in (tmp_path / "t.parquet", tmp_path / "t.npy"):
        with pytest.raises(InputError, match=r"'c' has the type .* not supported.*--drop-columns 0"):
            read(path)
        assert_array_equal(read(path, drop_columns=0).rows, X[:, :1])
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["X"] = X
        file.create_dataset("y", (4,), h5py.vlen_dtype(int))
    with pytest.raises(InputError, match="'y' is an array of lists, which is not supported"):
        read(tmp_path / "t.h5")


def test_text_cells_of_a_sheet_need_their_mark(tmp_path):
    numbers = [1.234, 2.5, 3.0, 4.125]
    path = as_sheet(tmp_path, numbers, ["2,125", "1,000", "7,500", 0.125])
    with pytest.raises(InputError, match=r"row 2: the mark in '2,125'.*--decimal"):
        read(path)
    assert read(path, decimal=",").rows.T.tolist() == [numbers, [2.125, 1, 7.5, 0.125]]
    assert read(path, decimal=".").rows.T.tolist() == [numbers, [2125, 1000, 7500, 0.125]]
    path = as_sheet(tmp_path, numbers, ["2,125", "1,000", "7,5", 0.125])
    assert read(path).rows.T.tolist() == [numbers, [2.125, 1, 7.5, 0.125]]


def test_formulas_saved_without_a_value(tmp_path):
    trained = read(as_sheet(tmp_path, X[:, 0], X[:, 1]))
    path = as_sheet(tmp_path, X[:, 0], [1, "=A3*2", 3, 4])
    for attempt in (lambda: read(path, missing="impute"), lambda: scores(trained, path, [1, 1])):
        with pytest.raises(InputError, match="column 'b' holds a formula that was never computed, in row 3"):
            attempt()
    assert_array_equal(read(path, drop_columns="b").rows, X[:, :1])


@pytest.mark.parametrize("saved", [[0, 0, 0, 0], [0, 4, 8, 12]])
def test_formulas_saved_with_zeros(tmp_path, saved):
    with pytest.importorskip("xlsxwriter").Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        for row, value in enumerate(saved):
            sheet.write_row(row, 0, [X[row, 0], None, Y[row]])
            sheet.write_formula(row, 1, f"=A{row + 1}*2", None, value)
    if any(saved):
        assert read(tmp_path / "t.xlsx").rows[:, 1].tolist() == saved
    else:
        with pytest.raises(InputError, match="column 1 holds a formula"):
            read(tmp_path / "t.xlsx")


@pytest.mark.parametrize(("version", "matlab_class"), [("7", "categorical"), ("7.3", "string")])
def test_matlab_objects_are_not_replaced_by_a_feature(tmp_path, version, matlab_class):
    table, path = np.c_[X, Y], tmp_path / "t.mat"
    if version == "7":
        save_with_object(path, {"meas": table}, "species", matlab_class)
    else:
        save_73(path, {"meas": table, "species": matlab_class})
    with pytest.raises(InputError, match=f"'species' is a MATLAB {matlab_class}, .*cellstr"):
        read(path)
    trained = read(write(tmp_path, "1 1:1 3:1\n0 2:1\n", "t.svm"))
    scored = scores(trained, path, [0, 0, 1])
    assert scored.scores.tolist() == Y and scored.labels is None and "'species'" in " ".join(scored.notices)
    if version == "7.3":
        assert_array_equal(read(path, label_column=-1).rows, X)


WORDS = ["no", "yes!", "yes!", "no"]


@pytest.mark.parametrize("labels", [WORDS, np.array(WORDS), np.array(["nyyn"]), Y], ids=str)
def test_texts_and_cells_of_matlab_73(tmp_path, labels):
    positive = {"yes!": "yes!", "nyyn": "y", "1": 1}[str(labels[-2:][0])]
    data = read(save_73(tmp_path / "t.mat", {"X": X, "y": labels}), positive=positive)
    assert data.labels == [-1, 1, 1, -1] and np.array_equal(data.rows, X)


def test_arff_weights_and_comments(tmp_path):
    rows = "'5%',0,{2} % it's {7}\n{0 a,1 1}, {0.5} % }\na\t1 % tab\n'5%', 0 % last, of all\n"
    data = read(as_arff(tmp_path, "{'5%',a}", rows))
    assert data.rows.tolist() == [[1, 0], [0, 1], [0, 1], [1, 0]] and data.labels == [-1, 1, 1, -1]
    assert data.weights.tolist() == [2, 0.5, 1, 1] and "weights" in data.notices
    with pytest.raises(InputError, match="line 6: the weight 'x' is not a number"):
        read(as_arff(tmp_path, "real", "1,0\n2,1,{x}"))


@pytest.mark.mpi
def test_arff_shards_of_which_one_states_weights(comm, common_path):
    (folder := common_path / str(comm.rank)).mkdir()
    as_arff(folder, "real", "1,0\n2,1" + ",{3}" * (comm.rank == 1))
    shard = load_data(common_path / "{rank}" / "t.arff", partition="contiguous")
    expected = np.array([1, 3 if comm.rank == 1 else 1]) * comm.size / (comm.size + 1)
    np.testing.assert_allclose(shard.row_weights, expected)
