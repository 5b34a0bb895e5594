import zipfile

import h5py
import numpy as np
import pytest
from scipy import sparse

from decsp_mpi.data.formats.arrays import array_source
from decsp_mpi.errors import InputError
from tests.data.reading import read, write

GENERATOR = np.random.default_rng(0)
X = GENERATOR.integers(-9, 9, (30, 4)) * (GENERATOR.random((30, 4)) < 0.5)
Y = GENERATOR.integers(0, 2, 30)
CSR = sparse.csr_matrix(X)
PARTS = {"data": CSR.data, "indices": CSR.indices, "indptr": CSR.indptr, "shape": np.array(CSR.shape)}


@pytest.fixture(params=["npz", "compressed npz", "hdf5"])
def save(request, tmp_path, monkeypatch):
    monkeypatch.setattr(array_source, "_BLOCK_ROWS", 7)

    def save_arrays(**named):
        if request.param != "hdf5":
            (np.savez if request.param == "npz" else np.savez_compressed)(tmp_path / "rows.npz", **named)
            return tmp_path / "rows.npz"
        with h5py.File(tmp_path / "rows.h5", "w") as file:
            file.update(named)
        return tmp_path / "rows.h5"

    return save_arrays


LAYOUTS = {
    "usual names": {"X": X, "y": Y, "weights": Y + 5},
    "any names": {"a": X.astype(">f4"), "b": Y[:, None]},
    "column order": {"features": np.asfortranarray(X), "labels": Y == 1},
    "text labels": {"data": X, "target": np.array([b"no", b"yes"])[Y]},
    "sparse": {**PARTS, "y": Y},
    "sparse group": {**{f"X/{name}": part for name, part in PARTS.items()}, "y": Y},
}


@pytest.mark.parametrize("named", LAYOUTS.values(), ids=LAYOUTS)
def test_layouts(save, named):
    data = read(save(**named))
    assert np.array_equal(data.rows, X) and data.labels == (2 * Y - 1).tolist()


def test_several_candidates_need_the_options(save):
    path = save(train=X, test=X[:5], first=Y, second=1 - Y)
    with pytest.raises(InputError, match=r"'train'.*--feature-array"):
        read(path)
    with pytest.raises(InputError, match=r"'second'.*--label-column"):
        read(path, feature_array="train")
    assert read(path, feature_array="train", label_column="second").labels == (1 - 2 * Y).tolist()


HOLED = X.astype(float)
HOLED[12, 2] = np.nan
FAULTS = {
    "row 12, column 2": {"X": HOLED, "y": Y},
    "row 12: the label is missing": {"X": X, "y": HOLED[:, 2]},
    "one label for each row": {"X": X, "y": Y[1:]},
    "real numbers": {"X": X * 1j, "y": Y},
    "holds the labels": {"X": X},
    "not a valid CSR": {**PARTS, "indices": CSR.indices + 1, "y": Y},
    "not CSR": {**PARTS, "shape": np.array([4, 30]), "y": Y},
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faults(save, cause):
    with pytest.raises(InputError, match=cause):
        read(save(**FAULTS[cause]))


def test_cut_file(save):
    path = save(X=X, y=Y)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="cannot be read"):
        read(path)


def test_pickled_array_is_not_loaded(tmp_path):
    np.savez(tmp_path / "rows.npz", X=X, y=Y.astype(object))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "rows.npz")


def test_files_of_other_kinds_are_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as book:
        book.writestr("mimetype", "")
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("train.csv", "")
        archive.writestr("test.csv", "")
    causes = {
        tmp_path / "book.ods": "save the sheet as .xlsx or CSV",
        tmp_path / "two.zip": "holds 'train.csv', 'test.csv'",
        write(tmp_path, b"\x80\x04\x95....", "rows.pkl"): "is a pickle",
        write(tmp_path, "<!DOCTYPE html>", "rows.csv"): "is a web page",
        tmp_path / "absent": "does not exist.*a4a",
        tmp_path: "is a folder",
    }
    for path, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read(path)
