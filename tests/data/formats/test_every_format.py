"""Properties that hold in every format."""

import gzip
import json
import os
import re
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from decsp_mpi.data import limits
from decsp_mpi.errors import InputError
from tests.commands import ROOT
from tests.data.reading import read, write
from tests.data.tables import CODES, WORDS, WRITERS, encoded, pick, random_table

TEXT_FORMATS = ["csv", "libsvm"]  # Only these have a kernel in each back end.
TABLES = {"csv": 60, "mat": 2, "hdf5": 5, "xlsx": 6}
MUTANTS = {"csv": 150, "mat": 3, "hdf5": 10, "xlsx": 20}


def assert_tables_come_back(name, folder, only_texts=None):
    save, texts = WRITERS[name]
    for seed in range(TABLES.get(name, 15)):
        rng = np.random.default_rng(seed)
        missing = None if name == "libsvm" else pick(rng, [None, "drop", "impute"])
        table = random_table(rng, only_texts or texts, gaps=bool(missing))
        path, options = save(rng, table, folder)
        data = read(path, missing=missing, **options)
        rows, labels = encoded(table.dropna() if missing == "drop" else table)
        assert_array_equal(data.rows, rows, err_msg=f"seed {seed}")
        assert data.labels == labels, seed


@pytest.mark.parametrize("name", TEXT_FORMATS)
def test_random_text_comes_back(tmp_path, backend, name):
    assert_tables_come_back(name, tmp_path)


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in TEXT_FORMATS])
def test_random_tables_come_back(tmp_path, name):
    assert_tables_come_back(name, tmp_path)


@pytest.mark.parametrize("name", ["parquet", "arff"])
def test_declared_texts_come_back_whatever_they_look_like(tmp_path, name):
    assert_tables_come_back(name, tmp_path, CODES)


def test_stray_quotes_lose_no_row(tmp_path, backend):
    outcomes = set()
    for seed in range(100):
        rng = np.random.default_rng(seed)
        table, separator = random_table(rng, WORDS), pick(rng, ",;\t")
        noted, spoilt = table.copy(), rng.choice(len(table), rng.integers(1, 4), replace=False)
        notes = np.full(len(table), "fine", object)
        notes[spoilt] = [pick(rng, ["@so so", "6 ft 2@", "a@b", "@", "@a@ b"]) for _ in spoilt]
        noted.insert(rng.integers(table.shape[1] + 1), "note", notes)
        path = write(tmp_path, noted.to_csv(sep=separator, index=False).replace("@", '"'), "t.csv")
        try:
            data = read(path, label_column="label", drop_columns="note")
        except InputError as error:
            line = re.search(r"line (\d+): .*a quote (here|that) is not closed", str(error))
            assert line and int(line[1]) - 2 in spoilt, (seed, error)
            outcomes.add("refused")
        else:
            assert_array_equal(data.rows, encoded(table)[0], err_msg=f"seed {seed}")
            outcomes.add("read")
    assert outcomes == {"refused", "read"}


def test_lines_that_start_no_row_are_named(tmp_path, backend):
    text = 'a,note,y\n1,"two, short\nlines",0\n,,\n2,,1\n3,"at\nthe end",1\n\n,,\n'
    data = read(write(tmp_path, text, "t.csv"), drop_columns="note")
    assert data.rows.tolist() == [[1], [2], [3]]
    assert re.search("line 3 starts no row of data: .*, as are 2 later ones", data.notices)


@pytest.mark.launches
def test_damaged_files_give_rows_or_an_error(tmp_path, backend):
    names = WRITERS if backend == "compiled" else TEXT_FORMATS
    counts = [f"{name}={MUTANTS.get(name, 50)}" for name in names]
    done = subprocess.run(
        [sys.executable, "-m", "tests.data.formats.mutants", tmp_path, *counts],
        cwd=ROOT,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    outcomes = json.loads(done.stdout)
    assert all(outcomes[name]["error"] for name in names) and outcomes["csv"]["rows"]


def test_matlab_file_that_would_crash_its_reader(tmp_path):
    scipy.io.savemat(tmp_path / "t.mat", {"X": np.eye(2)})
    content = bytearray((tmp_path / "t.mat").read_bytes())
    content[-40] = 8  # The values' type, which is now a reserved one.
    with pytest.raises(InputError, match="cannot be read"):
        read(write(tmp_path, content, "t.mat"))


def test_limit_holds_for_what_a_file_unpacks_to(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1 << 16)
    monkeypatch.setattr(limits, "UNPACKED_RATIO", 10)
    text, arrays = "1,0\n2,1\n" * 100_000, {"X": np.zeros((50_000, 4)), "y": np.zeros(50_000)}
    write(tmp_path, gzip.compress(text.encode()), "t.csv.gz")
    for name, member in {"t.zip": "t.csv", "t.xlsx": "xl/workbook.xml"}.items():
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(member, text)
    np.savez_compressed(tmp_path / "t.npz", **arrays)
    scipy.io.savemat(tmp_path / "t.mat", arrays, do_compression=True)
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.create_dataset("X", (10**9, 4), float)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="unpacks to more than"):
            read(path)


def test_missing_library_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.types", None)
    with pytest.raises(InputError, match=r"needs pyarrow.*decsp_mpi\[tables\]"):
        read(write(tmp_path, b"PAR1\x15", "t.parquet"))


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        ("0\n1\n", "3 rows, but .* has 2 labels"),
        ("0\nNA\n1\n", "label 2: "),
        ("id,y\n5,0\n6,1\n7,1\n", "--label-c"),
    ],
)
def test_labels_that_do_not_fit(tmp_path, labels, cause):
    np.save(tmp_path / "X.npy", np.eye(3))
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "X.npy", labels=write(tmp_path, labels, "y.txt"))
    with pytest.raises(InputError, match="--labels FILE"):
        read(tmp_path / "X.npy")
