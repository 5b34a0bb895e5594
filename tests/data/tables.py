"""Random tables, and writers that save them in every format with other people's libraries."""

import bz2
import csv
import gzip
import lzma
import zipfile

import h5py
import numpy as np
import pandas as pd
import scipy.io
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

WORDS = ["red", "São Paulo", "a,b", "x;y", 'say "hi"', "it's", "=sum", "50-60 km", "{k}", "% off"]
CODES = ["NA", "null", "?", "007", "7", "10", "2.5", "20240105", "45%"]  # Texts only where that is declared.
LABELS = [(0, 1), (-1, 1), (2.5, 7.0), ("no", "yes"), (False, True), ("<=50K", ">50K")]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_table(rng, texts, gaps=False):
    """Its words come from `texts`, and its last column is `label`.

    With `gaps`, only features have them, and never in the first rows.
    """
    rows, columns = int(rng.integers(24, 60)), {"first": None}
    kinds = [
        lambda: rng.normal(size=rows).round(2),
        lambda: rng.integers(-5000, 5000, rows),
        lambda: (rng.normal(size=rows) * (rng.random(rows) < 0.3)).round(5),
        lambda: np.array([float(f"{v:.12g}") for v in rng.normal(size=rows) * 10.0 ** rng.integers(-30, 30)]),
    ]
    if texts:
        kinds.append(lambda: np.resize(rng.choice(texts, rng.integers(2, 5), replace=False), rows))
    columns["first"] = kinds[0]()
    for i in range(rng.integers(1, 6)):
        columns[pick(rng, ["c", "größe ", "dose_"]) + str(i)] = pick(rng, kinds)()
    table = pd.DataFrame(columns)
    if gaps:
        table = table.mask((rng.random(table.shape) < 0.05) & (np.arange(rows) > 7)[:, None])
    labels = np.array(pick(rng, LABELS if texts else LABELS[:3]))
    return table.assign(label=labels[np.append([0, 1, 0, 1], rng.integers(2, size=rows - 4))])


def encoded(table):
    """The rows and the labels that a reader owes. A text's gap is the first category."""
    parts = [
        column if column.dtype.kind in "if" else pd.get_dummies(column.fillna(""))
        for _, column in table.drop(columns="label").items()
    ]
    return pd.concat(parts, axis=1).to_numpy(float), np.where(
        table.label == table.label.max(), 1, -1
    ).tolist()


def packed(rng, path):
    module = pick(rng, [None] * 6 + [gzip, bz2, lzma, zipfile, zipfile])
    if module is zipfile:
        with zipfile.ZipFile(path.with_suffix(".zip"), "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("set/README.txt", "About these rows")
            archive.write(path, f"set/{path.name}")
        return path.with_suffix(".zip")
    if module:
        path.write_bytes(module.compress(path.read_bytes()))
    return path


def write_csv(rng, table, folder):
    separator, header = pick(rng, ",;\t| "), pick(rng, [True, True, False])
    text = table.to_csv(
        sep=separator,
        decimal=pick(rng, ".," if separator in ";\t" else "."),
        header=header,
        index=header and pick(rng, [False, True]),
        na_rep=pick(rng, ["NA", "?", "NaN"] + [""] * (separator != " ")),
        quoting=pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]) if separator != " " else csv.QUOTE_NONNUMERIC,
        lineterminator=pick(rng, ["\n", "\r\n", "\r"]),
    )
    path = folder / pick(rng, ["t.csv", "t.txt", "t.data"])
    path.write_bytes(text.rstrip(pick(rng, ["", "\r\n"])).encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16"])))
    return packed(rng, path), {}


def write_xlsx(rng, table, folder):
    with pd.ExcelWriter(folder / "t.xlsx", engine="openpyxl") as book:
        if second := pick(rng, [False, True]):
            pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="About")
        corner = {"startrow": pick(rng, [0, 2]), "startcol": pick(rng, [0, 1])}
        table.replace("=sum", "=sum ").to_excel(
            book, sheet_name="Rows", index=pick(rng, [False, True]), **corner
        )
        for cell in (cell for row in book.sheets["Rows"] for cell in row if cell.data_type == "f"):
            cell.data_type = "s"
    return packed(rng, folder / "t.xlsx"), {"sheet": pick(rng, ["rows", 1, None])} if second else {}


def write_parquet(rng, table, folder):
    kind = pick(rng, ["category", "string", object])
    table = table.astype({name: kind for name in table if table[name].dtype.kind == "O"})
    index = pick(
        rng, [table.index, pd.Index([f"r{i}" for i in table.index], name="who"), table.index[::-1] ** 2]
    )
    options = {"compression": pick(rng, [None, "snappy", "zstd"]), "row_group_size": pick(rng, [7, 100])}
    table.set_axis(index).to_parquet(folder / "t.parquet", **options)
    return packed(rng, folder / "t.parquet"), {}


def write_arff(rng, table, folder):
    def spelled(value):
        is_text = isinstance(value, str)
        return "'" + value.replace("'", "\\'") + "'" if is_text else "?" if pd.isna(value) else str(value)

    lines = ["% random", pick(rng, ["@relation t", "@RELATION 'a table'"])]
    for name, column in table.items():
        nominal = "{" + ", ".join(map(spelled, sorted(column.dropna().unique().tolist()))) + "}"
        kinds = ["numeric", "REAL"] if column.dtype.kind in "if" else [nominal, "string"]
        lines.append(f"@attribute '{name}' {pick(rng, kinds)}")
    lines.append("@data")
    for row in table.itertuples(index=False):
        entries = ", ".join(f"{i} {spelled(v)}" for i, v in enumerate(row) if v != 0 or v is False)
        lines.append(pick(rng, ["{" + entries + "}", pick(rng, [",", ", "]).join(map(spelled, row))]))
        lines[-1] += pick(rng, ["", "", ", {1}", " % it's {a}, b"])
    (folder / "t.arff").write_text("\n".join(lines), encoding="utf-8")
    return packed(rng, folder / "t.arff"), {}


def numbers(table):
    return table.drop(columns="label").to_numpy(float), table.label.to_numpy()


def labels_apart(rng, table, folder):
    writers = {
        "y.npy": lambda path: np.save(path, table.label.to_numpy()),
        "y.npz": lambda path: np.savez(path, table[["label"]].to_numpy()),
        "y.txt": lambda path: np.savetxt(path, table.label, newline=pick(rng, "\n ,")),
        "y.csv": lambda path: table.label.to_csv(path, index=pick(rng, [False, True])),
        "y.parquet": lambda path: table[["label"]].to_parquet(path),
    }
    name = pick(rng, list(writers))
    writers[name](folder / name)
    return {"labels": folder / name}


def write_libsvm(rng, table, folder):
    X, y = numbers(table)
    dump_svmlight_file(X, y, str(folder / "t.svm"), zero_based=pick(rng, [False, True]))
    return packed(rng, folder / "t.svm"), {"feature_count": X.shape[1]}


def write_npy(rng, table, folder):
    X, _ = numbers(table)
    array = pick(rng, [X, np.asfortranarray(X), table.to_numpy(float), table.to_records(index=False)])
    np.save(folder / "t.npy", array)
    return packed(rng, folder / "t.npy"), labels_apart(rng, table, folder) if array.shape == X.shape else {}


def write_npz(rng, table, folder):
    pick(rng, [np.savez, np.savez_compressed])(folder / "t.npz", *numbers(table))
    return packed(rng, folder / "t.npz"), {}


def write_sparse(rng, table, folder):
    matrix = sparse.coo_matrix(numbers(table)[0]).asformat(pick(rng, ["csr", "csc", "coo", "bsr", "dia"]))
    sparse.save_npz(folder / "t.npz", matrix, compressed=pick(rng, [False, True]))
    return folder / "t.npz", labels_apart(rng, table, folder)


def write_hdf5(rng, table, folder):
    """Plain, or as MATLAB 7.3 lays it out."""
    (X, y), is_matlab = numbers(table), pick(rng, [False, True])
    y = y.astype(str).astype(object) if not is_matlab and pick(rng, [False, True]) else y
    with h5py.File(folder / "t.h5", "w", userblock_size=512 * is_matlab) as file:
        for name, array in {"X": X.T, "y": y[None]}.items() if is_matlab else {"X": X, "y": y}.items():
            stored = file.create_dataset(name, data=array, compression=pick(rng, [None, "gzip"]))
            stored.attrs.update({"MATLAB_class": np.bytes_("double")} if is_matlab else {})
        if is_matlab and pick(rng, [False, True]):
            del file["X"]
            columns = sparse.csc_matrix(X)
            file.create_group("X").update({"data": columns.data, "ir": columns.indices, "jc": columns.indptr})
            file["X"].attrs["MATLAB_sparse"] = len(X)
    return packed(rng, folder / "t.h5"), {}


def write_mat(rng, table, folder):
    X, y = numbers(table)
    named = {"A": pick(rng, [X, sparse.csc_matrix(X)]), "b": pick(rng, [y, y[:, None], y.astype(object)])}
    contents = pick(rng, [named, {"set": named}, {"rows": table.to_numpy(float)}])
    scipy.io.savemat(folder / "t.mat", contents, do_compression=pick(rng, [False, True]))
    return packed(rng, folder / "t.mat"), {}


# Each writer returns the path and the options to read it with. name: (writer, the texts that it takes)
WRITERS = {
    "csv": (write_csv, WORDS),
    "xlsx": (write_xlsx, WORDS),
    "parquet": (write_parquet, WORDS + CODES),
    "arff": (write_arff, WORDS + CODES),
    "libsvm": (write_libsvm, []),
    "npy": (write_npy, []),
    "npz": (write_npz, []),
    "sparse": (write_sparse, []),
    "hdf5": (write_hdf5, []),
    "mat": (write_mat, []),
}
