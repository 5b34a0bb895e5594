import gzip

import numpy as np
import pandas as pd
import pytest

from decsp_mpi.data import block_cache, limits
from decsp_mpi.errors import InputError
from tests.data.reading import read, write
from tests.data.tables import encoded

HEADER = "age,city,income,bought\n"
BODY = "34,Zürich,1250.5,yes\n51,Köln,-0.25,no\n29,New York,0,yes\n43,Köln,7,no\n"
CLEAN = HEADER + BODY
ROWS = [[34, 0, 0, 1, 1250.5], [51, 1, 0, 0, -0.25], [29, 0, 1, 0, 0], [43, 1, 0, 0, 7]]
LABELS = [1, -1, 1, -1]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

VARIANTS = {
    "clean": CLEAN,
    "no header": BODY,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace("New York", '"New York"').replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas, no header": EUROPEAN.partition("\n")[2],
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "european thousands": EUROPEAN.replace("1250", "1.250"),
    "separator hint": "sep=;\n" + EUROPEAN,
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "padded": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "blank first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "title": "Customers, spring\n\n" + CLEAN,
    "units": HEADER + "years,,EUR,\n" + BODY,
    "padded title": "Customers,,,\n,,,\n" + CLEAN,
    "title, no header": "Customers\n" + BODY,
    "empty rows": CLEAN.replace("no\n", "no\n\n,,,\n"),
    "crlf and bom": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308", 1),
    "row index": "," + HEADER + "".join(f"{i},{line}\n" for i, line in enumerate(BODY.splitlines())),
    "gz": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", ["rows.csv", "rows.txt"])
@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_variant_gives_the_clean_rows(tmp_path, content, name):
    data = read(write(tmp_path, content, name))
    assert (data.rows.tolist(), data.labels, data.nonzeros) == (ROWS, LABELS, 11)
    assert "one-hot encoded into 3 features" in data.notices


DOUBTS = {
    "code page": (CLEAN.encode("cp1252"), "line 2: byte 0xfc.*--encoding", {"encoding": "cp1252"}),
    "utf-16 unmarked": (CLEAN.encode("utf-16-le"), "line 1: .*--encoding", {"encoding": "utf-16-le"}),
    "year as a name": (CLEAN.replace("age", "2024"), "line 1: .*--header", {"header": True}),
    "label not last": (
        CLEAN.replace("\n", ",x\n").replace("bought,x", "bought,note"),
        "two classes.*--label-column",
        {"label_column": "Bought", "drop_columns": "note"},
    ),
}


@pytest.mark.parametrize(("content", "message", "remedy"), DOUBTS.values(), ids=DOUBTS)
def test_doubt_is_refused_and_the_remedy_works(tmp_path, content, message, remedy):
    path = write(tmp_path, content, "rows.csv")
    with pytest.raises(InputError, match=message):
        read(path)
    data = read(path, **remedy)
    assert (data.rows.tolist(), data.labels) == (ROWS, LABELS)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("30,Köln,,no", "'income' is missing"),
        ("30,Köln,NaN,no", "'income' is missing"),
        ("30,?,1,no", "'city' is missing"),
        ("30,Köln,1,", "label is missing"),
        ("30,Köln,inf,no", "not a plain finite number"),
        ("30,Köln,45%,no", "not a plain finite number"),
        ("30,Köln,1_0,no", "holds the text '1_0'"),
        ("30,2024-01-02,1,no", "not a plain finite number"),
        ("30,köln,1,no", "differ only in case"),
        ("30,Köln,1,No", "differ only in case"),
        ("30,Köln,1,maybe", "third label"),
        ("30,Köln,no", "3 cells where the table has 4"),
        ("30,Köln,1,5,no", "5 cells where the table has 4"),
        ('30,Köln,1,"no', "quote"),
        (HEADER.strip(), "holds the text 'age'"),
    ],
)
def test_fault_is_named_with_its_line(tmp_path, row, cause):
    with pytest.raises(InputError, match=f"rows.csv, line 7: .*{cause}"):
        read(write(tmp_path, f"{CLEAN}\n{row}\n{BODY}", "rows.csv"))


def test_short_first_row_is_not_taken_for_a_title(tmp_path):
    with pytest.raises(InputError, match="line 1: the row has 2 cells"):
        read(write(tmp_path, "30,Köln\n" + BODY, "rows.csv"))


@pytest.mark.parametrize(("cell", "values"), [("1,250", (1250, 1.25)), ("1.250", (1.25, 1250))])
def test_mark_that_may_group_thousands_needs_the_option(tmp_path, cell, values):
    path = write(tmp_path, "a;b\n" + "3;0\n" * 500 + f"{cell};1\n", "rows.csv")
    with pytest.raises(InputError, match=r"line 502: .*--decimal"):
        read(path)
    assert tuple(read(path, decimal=mark).rows[-1, 0] for mark in ".,") == values


def test_text_columns_keep_codes_and_gaps_as_categories(tmp_path):
    data = read(write(tmp_path, "y,zip\n0,01\n1,\n1,1\n", "rows.csv"), label_column=0, text_columns=["zip"])
    assert data.layout.columns[0].categories == ("", "01", "1")
    assert data.rows.tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize("header", ["", "colour,edible\n"])
def test_header_of_a_table_without_numbers(tmp_path, header):
    data = read(write(tmp_path, header + "red,no\nblue,yes\n" * 5, "rows.csv"))
    assert (data.rows.tolist(), data.labels) == ([[0, 1], [1, 0]] * 5, [-1, 1] * 5)


def test_unknown_column_lists_the_choices(tmp_path):
    with pytest.raises(InputError, match=r"no column 'y'.*'bought'.*0 to 3"):
        read(write(tmp_path, CLEAN, "rows.csv"), label_column="y")


def test_one_hot_limits(tmp_path, monkeypatch):
    path = write(tmp_path, "id,y\n" + "".join(f"n{i},{i % 2}\n" for i in range(1500)), "ids.csv")
    with pytest.raises(InputError, match=r"line 1002: .*more than 1,000.*--drop-columns id"):
        read(path)
    monkeypatch.setattr(limits, "ONE_HOT_WIDTH", 2)
    with pytest.raises(InputError, match="would give 3 features"):
        read(write(tmp_path, CLEAN, "rows.csv"))


def test_agrees_with_numpy_over_several_blocks(tmp_path):
    table = np.random.default_rng(0).standard_normal((4000, 20))
    table[:, -1] = table[:, -1] > 0
    np.savetxt(tmp_path / "rows.txt", table, header=" ".join(f"c{i}" for i in range(20)), comments="")
    data = read(tmp_path / "rows.txt")
    assert len(data.blocks) > 1 and np.array_equal(data.rows, table[:, :-1])
    assert data.labels == (2 * table[:, -1] - 1).tolist()


@pytest.mark.parametrize("separator", [" ", ","])
def test_header_as_numpy_writes_it(tmp_path, separator):
    table = np.array([[1.5, 2, 0], [3, 4, 1], [5, 6, 1]])
    np.savetxt(tmp_path / "rows.txt", table, delimiter=separator, header=separator.join("aby"))
    assert read(tmp_path / "rows.txt").rows.tolist() == table[:, :2].tolist()


@pytest.mark.parametrize(("name", "skipped"), [("diabetes.csv", 1), ("banknote_authentication.csv", 0)])
def test_public_numeric_tables(shared_data, name, skipped):
    path = shared_data / "csv" / name
    assert np.array_equal(read(path).rows, np.loadtxt(path, delimiter=",", skiprows=skipped)[:, :-1])


def test_public_table_with_text(shared_data):
    data = read(shared_data / "csv" / "bank.csv")
    assert data.rows.shape == (4521, 51) and data.labels.count(1) == 521


RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(40, 3)).round(2), columns=[*"abc"]).assign(y=RNG.integers(2, size=40))


def saved(folder, frame, index=False):
    frame.to_csv(folder / "rows.csv", index=index)
    return folder / "rows.csv"


@pytest.mark.parametrize(
    ("frame", "index", "notice"),
    [
        (FRAME.set_axis(range(4), axis=1), False, "numbers the columns"),
        (FRAME.set_axis([0, 1, 2, 0], axis=1), True, "index or names"),
        (FRAME.reset_index(names="Unnamed: 0"), True, "'Unnamed: 0'"),
        (FRAME.set_axis([f"row {i}" for i in range(40)]), True, "index or names"),
    ],
)
def test_what_pandas_adds_is_left_out(tmp_path, frame, index, notice):
    data = read(saved(tmp_path, frame, index))
    assert np.array_equal(data.rows, FRAME[[*"abc"]]) and notice in data.notices


def test_row_names_as_r_writes_them(tmp_path):
    lines = ['"a" "b" "y"', '"1" 0.5 2 0', '"2" 1.5 3 1', '"7" 2.5 4 1']
    assert read(write(tmp_path, "\n".join(lines), "rows.txt")).rows.tolist() == [[0.5, 2], [1.5, 3], [2.5, 4]]


def test_all_bad_columns_are_named_with_one_remedy(tmp_path):
    frame = FRAME.copy()
    bad = {
        "who": [f"P{i}" for i in range(40)],
        "mass": [f"{i % 17} kg" for i in range(40)],
        "day": "2024-01-05",
    }
    for name, cells in bad.items():
        frame.insert(0, name, cells)
    with pytest.raises(InputError, match=r"(?s)'day'.*'mass'.*unit.*'who'.*identifier.*columns day,mass,who"):
        read(saved(tmp_path, frame))
    assert np.array_equal(read(tmp_path / "rows.csv", drop_columns=list(bad)).rows, FRAME[[*"abc"]])


def test_positive_does_not_hide_a_mistyped_label(tmp_path):
    labels = ["yes", "no"] * 19 + ["no", "yse"]
    with pytest.raises(InputError, match=r"line 41: the label 'yse' looks like a mistyped 'yes'"):
        read(saved(tmp_path, FRAME.assign(y=labels)), positive="yes")
    assert (
        "'maybe' (1)"
        in read(saved(tmp_path, FRAME.assign(y=[*labels[:-1], "maybe"])), positive="yes").notices
    )


@pytest.mark.parametrize("rows", [40, 2000])
def test_labels_that_are_not_last_are_pointed_out(tmp_path, rows):
    frame = pd.DataFrame(
        {"a": np.arange(rows) / 7, "kind": ["M", "B"] * (rows // 2), "b": np.arange(rows) / 3}
    )
    with pytest.raises(InputError, match=r"--label-column \(these have two values: kind\)"):
        read(saved(tmp_path, frame))


def test_doubtful_columns_get_a_notice(tmp_path):
    frame = FRAME.rename(columns={"c": "class", "y": "flag"})
    frame.insert(0, "patient", [f"P{i // 2}" for i in range(40)])
    frame.insert(0, "number", np.arange(40) * 37 % 1009)
    notices = read(saved(tmp_path, frame)).notices
    for option in ("--label-column class", "--drop-columns patient", "--drop-columns number"):
        assert option in notices


def test_weight_column(tmp_path):
    data = read(saved(tmp_path, FRAME.assign(w=range(40))), weight_column="w")
    assert np.array_equal(data.rows, FRAME[[*"abc"]]) and data.weights.tolist() == list(range(40))
    with pytest.raises(InputError, match="line 2: the weight is -1"):
        read(saved(tmp_path, FRAME.assign(w=-1)), weight_column="w")


@pytest.mark.parametrize(
    "kept_bytes", [-1, 20_000, 1 << 30], ids=["read twice", "through a file", "in memory"]
)
def test_long_table_agrees_with_pandas(tmp_path, monkeypatch, backend, kept_bytes):
    monkeypatch.setattr(block_cache, "_HELD_BYTES", kept_bytes)
    body = '1.5,"a, b","1,250.5",yes\n' * 45_000 + "NA,c,2,no\n7,c,3,no\n"
    path = write(tmp_path, "x,kind,amount,label\n" + body, "rows.csv")
    data = read(path, missing="drop")
    rows, labels = encoded(pd.read_csv(path, thousands=",").dropna())
    assert len(data.blocks) > 1 and np.array_equal(data.rows, rows) and data.labels == labels
