"""A choice that is made for the user is named, with its alternatives."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from decsp_mpi import load_data
from decsp_mpi.errors import InputError
from tests.data.reading import read

X, Y = np.arange(8.0).reshape(4, 2), np.array([0, 1, 1, 0])
SIGNS = (2 * Y - 1).tolist()


def saved(folder, **arrays):
    np.savez(folder / "t.npz", **arrays)
    return folder / "t.npz"


def test_arrays_are_named_with_the_others(tmp_path):
    notices = read(saved(tmp_path, X=X, other=X, y=Y, flag=Y)).notices
    assert "features are the array 'X'; --feature-array chooses another ('other')" in notices
    assert "labels are the array 'y'; --label-column chooses another ('flag')" in notices
    assert (
        read(saved(tmp_path, A=X, b=Y)).notices
        == "The features are the array 'A'. The labels are the array 'b'."
    )
    np.save(tmp_path / "X.npy", X)
    assert "another ('flag')" in read(tmp_path / "X.npy", labels=saved(tmp_path, y=Y, flag=Y)).notices


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (("X", "Xval", "yval"), "'yval' seem to belong to 'Xval' and not to 'X'"),
        (("data", "old_x", "old_labels"), "'old_labels' seem to belong to 'old_x'"),
        (("X", "other", "y_test"), "'y_test' seem to belong to other rows"),
    ],
)
def test_labels_of_other_rows_are_refused(tmp_path, names, words):
    path = saved(tmp_path, **dict(zip(names, (X, -X, Y), strict=True)))
    with pytest.raises(InputError, match=words):
        read(path)
    assert np.array_equal(read(path, feature_array=names[0], label_column=names[2]).rows, X)


@pytest.mark.parametrize("options", [{"feature_array": "Xval"}, {"label_column": "yval"}])
def test_one_name_brings_its_partner(tmp_path, options):
    data = read(saved(tmp_path, X=-X, y=1 - Y, Xval=X, yval=Y), **options)
    assert np.array_equal(data.rows, X) and data.labels == SIGNS


@pytest.mark.parametrize("name", ["y_true", "y_train", "target_value"])
def test_labels_need_no_partner(tmp_path, name):
    assert read(saved(tmp_path, X=X, **{name: Y})).labels == SIGNS


@pytest.fixture
def workbook(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"size": [1, 2, 3], "what": [*"abc"]}).to_excel(book, sheet_name="About", index=False)
        pd.DataFrame({"a": X[:, 0], "sick": Y}).to_excel(book, sheet_name="Rows", index=False)
    return tmp_path / "t.xlsx"


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{"label_column": "sick"}, {}], ids=["in the columns", "in the classes"])
def test_an_error_names_the_sheet_and_the_others(comm, workbook, options):
    with pytest.raises(InputError, match=r"sheet 'About'; --sheet chooses another \('Rows'\)"):
        load_data(workbook, **options)


def test_the_sheet_is_named_unless_it_was_given(workbook):
    assert "--sheet chooses another ('Rows')" in read(workbook, positive="a").notices
    assert "--sheet" not in read(workbook, sheet="Rows").notices


@pytest.mark.parametrize("member", ["./t.csv", "./set/t.csv", "set/./t.csv"])
def test_a_zip_of_the_present_folder(tmp_path, member):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        for name, text in {"./": "", "./.hidden": "x", "./README": "x", member: "1,0\n2,1\n"}.items():
            archive.writestr(name, text)
    assert read(tmp_path / "t.zip").rows.tolist() == [[1], [2]]
