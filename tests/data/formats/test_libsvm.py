import bz2
import gzip
import lzma
from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from decsp_mpi import kernels
from decsp_mpi.data import block_cache, limits
from decsp_mpi.errors import InputError
from tests.data.reading import read, read_blocks, write

CLEAN = "+1 1:0.5 3:-2\n-1 2:1e-3\n-1\n+1 1:4 2:5 3:6\n"
ROWS = [[0.5, 0, -2], [0, 0.001, 0], [0, 0, 0], [4, 5, 6]]
LABELS = [1, -1, -1, 1]

VARIANTS = {
    "clean": CLEAN,
    "comments": "# made by hand, 1:2\n" + CLEAN.replace("\n", " # 9:9\n", 2).replace("3:6", "3:6#x"),
    "comment in a code page": b"# caf\xe9\n" + CLEAN.encode(),
    "qid": CLEAN.replace("+1 ", "+1 qid:7 "),
    "tabs and padding": "  " + CLEAN.replace(" ", "\t ").replace("\n", " \n\n"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-32": CLEAN.encode("utf-32"),
    "typography": CLEAN.replace(" ", "\u00a0").replace("-", "\u2212"),
    "zero-based": CLEAN.replace("1:", "0:").replace("2:", "1:").replace("3:", "2:"),
    "unsorted": CLEAN.replace("1:4 2:5 3:6", "3:6 1:4 2:5"),
    "stored zeros": CLEAN.replace("-1\n", "-1 2:0 3:-0.0\n"),
    "labels 2 and 10": CLEAN.replace("+1", "10").replace("\n-1", "\n2"),
    "labels spelled two ways": CLEAN.replace("+1", "1.0", 1),
    "text labels": CLEAN.replace("+1", "spam").replace("\n-1", "\nham"),
    "gz": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_variant_gives_the_clean_rows(tmp_path, backend, content):
    data = read(write(tmp_path, content, "rows"))
    assert (data.rows.tolist(), data.labels, data.nonzeros) == (ROWS, LABELS, 6)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 99999999999:1", "above the limit of 33,554,432"),
        ("1 " + "9" * 5000 + ":1", "above the limit"),
        ("1 2:nan", "not a finite number"),
        ("1 2:1e999", "not a finite number"),
        ("1 2:", "missing"),
        ("1 2:1_0", "not a finite number"),
        ("1 2:0,5", "comma"),
        ("1 -2:1", "not a whole number"),
        ("1 2:1 0.5", "not INDEX:VALUE"),
        ("1 2:1 1:1 2:3", "index 2 occurs twice"),
        ("2:1 3:1", "no label"),
        ("1,2 3:1", "not one label"),
        ("nan 3:1", "label is missing"),
        ("7 3:1", "third label.*--positive"),
        ("1 3:1\0", "not text"),
    ],
    ids=lambda text: repr(text[:20]),
)
def test_fault_is_named_with_its_line(tmp_path, backend, line, cause):
    with pytest.raises(InputError, match=f"rows.svm, line 6: .*{cause}"):
        read(write(tmp_path, f"{CLEAN}\n{line}\n{CLEAN}", "rows.svm"))


def test_lines_are_counted_across_chunks(tmp_path):
    with pytest.raises(InputError, match="line 120001:"):
        read(write(tmp_path, CLEAN * 30_000 + "1 x\n", "rows.svm"))


def test_overlong_line_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 5: the line is longer than"):
        read(write(tmp_path, CLEAN + "1" + " " * limits.LINE_LENGTH, "rows.svm"))


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_cut_archive_is_refused(tmp_path, module):
    with pytest.raises(InputError, match=r"cannot be read .*ended before"):
        read(write(tmp_path, module.compress(CLEAN.encode())[:-12], "rows.svm"))


def test_classes(tmp_path):
    path = write(tmp_path, "3 1:1\n1 1:1\n2 1:1\n", "three.svm")
    assert read(path, positive="+2").labels == [-1, -1, 1]
    with pytest.raises(InputError, match="no row has the label '4'"):
        read(path, positive=4)
    with pytest.raises(InputError, match="needs two classes"):
        read(write(tmp_path, "1 1:1\n+1 2:1\n", "one.svm"))


def test_stated_base_and_width(tmp_path):
    path = write(tmp_path, CLEAN, "rows.svm")
    assert read(path, index_base=0, feature_count=5).rows.tolist() == [[0, *row, 0] for row in ROWS]
    with pytest.raises(InputError, match="line 1: index 3 is beyond"):
        read(path, feature_count=2)
    with pytest.raises(InputError, match="line 1: there is an index 0"):
        read(write(tmp_path, VARIANTS["zero-based"], "zero.svm"), index_base=1)


def test_options_and_names_that_contradict_the_content(tmp_path):
    with pytest.raises(InputError, match="--label-column does not apply"):
        read(write(tmp_path, CLEAN, "rows.svm"), label_column=0)
    with pytest.raises(InputError, match="give its --format"):
        read(write(tmp_path, CLEAN, "rows.csv"))
    assert read(tmp_path / "rows.csv", format="libsvm").rows.tolist() == ROWS


def assert_agrees_with_scikit_learn(path, **options):
    expected, labels = load_svmlight_file(str(path))
    data = read_blocks(path, **options)
    ours = sparse.vstack([sparse.csr_matrix((b.values, b.indices, b.indptr), b.shape) for b in data.blocks])
    assert ours.shape == expected.shape and (ours != expected).nnz == 0
    assert data.labels == np.where(labels == options.get("positive", labels.max()), 1, -1).tolist()


@pytest.mark.parametrize("kept_bytes", [-1, 0, 1 << 30], ids=["read twice", "through a file", "in memory"])
def test_agrees_with_scikit_learn_over_several_chunks(tmp_path, monkeypatch, backend, kept_bytes):
    monkeypatch.setattr(block_cache, "_HELD_BYTES", kept_bytes)
    generator = np.random.default_rng(0)
    rows = generator.standard_normal((3000, 100)) * (generator.random((3000, 100)) < 0.2)
    dump_svmlight_file(rows, generator.integers(0, 2, 3000), str(tmp_path / "rows"))
    assert_agrees_with_scikit_learn(tmp_path / "rows")


@pytest.mark.parametrize(
    "name", ["a4a", "a9a", "phishing", "ijcnn1.bz2", "heart_scale", "german.numer", "news20.bz2"]
)
def test_agrees_with_scikit_learn_on_public_data(shared_data, name):
    assert_agrees_with_scikit_learn(shared_data / name, positive=1)


def test_compiled_numbers_are_correctly_rounded():
    generator = np.random.default_rng(1)
    values = generator.standard_normal(10_000) * 10.0 ** generator.integers(-30, 30, 10_000)
    texts = [form % value for value in values.tolist() for form in ("%r", "%.6g", "%.18e", "%.25f")]
    with localcontext() as context:
        context.prec = 19  # As near to halfway between two doubles as the fast path's digits can come.
        texts += [str((Decimal(v) + Decimal(np.nextafter(v, np.inf))) / 2) for v in values.tolist()]
    texts += ["9007199254740993", "5e-324", "1e-400", "1.7976931348623157e308", "0e999999999999999999999"]
    text = "".join(f"1 1:{number}\n" for number in texts).encode()
    assert kernels.load("compiled").parse_libsvm(text, 1)[-1].tolist() == list(map(float, texts))


def test_back_ends_agree_on_random_text():
    def outcome(backend, text):
        try:
            labels, *arrays = kernels.load(backend).parse_libsvm(text, 500)
        except ValueError as error:
            return error.args
        return labels, [(array.dtype, array.tobytes()) for array in arrays]

    generator = np.random.default_rng(2)
    pieces = [
        b" 1:2",
        b" 07:.5",
        b" 3:",
        b"\n1",
        b"\n",
        *(bytes([c]) for c in b"019.-+eE:# \t\r\0x"),
        b"qid:",
    ]
    for _ in range(5000):
        text = b"".join(pieces[i] for i in generator.integers(0, len(pieces), generator.integers(0, 7)))
        assert outcome("compiled", b"1 4:1" + text) == outcome("numpy", b"1 4:1" + text), text
        assert outcome("compiled", text) == outcome("numpy", text), text
