import csv
import sys

import h5py
import numpy as np
import pytest

from decsp_mpi import load_result
from decsp_mpi.cli import main
from decsp_mpi.figures.curves import curve_of
from decsp_mpi.results.result import Result, write_result
from tests.studies.made_up import falling


def trace_of(run):
    return {name: np.array(column) for name, column in run.trace.items()}


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def save(name, pace, method="cdpsvrg", with_distance=True, **config):
        trace = trace_of(falling(pace, 4))
        trace["residual"] = np.sqrt(trace["distance"] if with_distance else trace.pop("distance"))
        config = {"seed": 0, "bits": 4, "parameters": {}, "problem": {"name": "quadratic"}} | config
        arrays = dict.fromkeys(("x", "y", "nodes_x", "nodes_y"), np.zeros(1))
        labels = {"method": method, "stop_reason": "rounds", "rounds": 4, "summary": {}, "config": config}
        with h5py.File(name, "w") as file:
            write_result(file, Result(trace=trace, **labels, **arrays))
        return name

    return save


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_seeds_make_a_band_and_other_settings_another_curve(save):
    seeds = [save(f"{seed}.h5", pace, seed=seed) for seed, pace in enumerate((1, 2, 4))]
    assert main(["plot", *seeds, save("8.h5", 1, bits=8), save("g.h5", 1, "gteg"), "--out", "a.csv"]) == 0
    last = [row for row in rows_of("a.csv") if row["rounds"] == "4"]
    assert [(row["curve"], row["runs"]) for row in last] == [
        ("C-DPSVRG, bits 4", "3"),
        ("C-DPSVRG, bits 8", "1"),
        ("GT-EG", "1"),
    ]
    figures = [float(last[0][name]) for name in ("distance_min", "distance", "distance_max", "bits")]
    assert figures == pytest.approx([0.999e-4, 0.999e-2, 0.999e-1, 8 * 400])


def test_a_step_by_hand_is_not_labelled_auto(save):
    runs = [save("a.h5", 1, steps="auto", step=None), save("b.h5", 1, steps="auto", step=0.1)]
    assert main(["plot", *runs, "--out", "a.csv"]) == 0
    assert {row["curve"] for row in rows_of("a.csv")} == {"C-DPSVRG, steps auto", "C-DPSVRG, step 0.1"}


def test_any_figure_is_drawn_against_costs_without_the_watching(save, capsys):
    pytest.importorskip("matplotlib")
    with h5py.File(save("run.h5", 1), "a") as file:
        figure = [-2, np.nan, 0, 1, 2]
        file["trace"].update({"$my-gap": figure, "control_bytes": [70] * 5, "watch_bytes": [50] * 5})
    assert main(["plot", "run.h5", "--y=$my-gap", "--out=a.csv", "--out=a.svg"]) == 0
    expected = [(8.0 * (100 * now + 20), figure[now]) for now in (0, 2, 3, 4)]
    assert [(float(row["bits"]), float(row["$my-gap"])) for row in rows_of("a.csv")] == expected
    axes = load_result("run.h5").plot("bits", "$my-gap")
    assert list(map(tuple, axes.lines[0].get_xydata())) == expected and axes.get_yscale() == "linear"
    assert main(["plot", "run.h5", "--y=test_accuracy"]) == 2 and "--test-data" in capsys.readouterr().err


def test_hops_are_an_axis_and_an_old_trace_has_one_for_each_round(save):
    pytest.importorskip("matplotlib")
    with h5py.File(save("new.h5", 1, "tree-qn"), "a") as file:
        file["trace/hops"] = 6 * file["trace/round"][:]
    assert main(["plot", "new.h5", save("old.h5", 1), "--x", "hops", "--out=a.csv", "--out=a.png"]) == 0
    assert [row["hops"] for row in rows_of("a.csv") if row["rounds"] == "4"] == ["24", "4"]
    assert load_result("new.h5").plot("hops").lines[0].get_xdata()[-1] == 24


def test_a_methods_parameter_is_not_the_problems(save):
    problem = {"name": "robust-logistic", "beta": 10}
    results = [
        save("a.h5", 1, problem=problem),
        save("b.h5", 1, "dmhsgd", problem=problem, parameters={"beta": 1}),
    ]
    assert main(["plot", *results, "--out", "a.csv"]) == 0
    assert {row["curve"] for row in rows_of("a.csv")} == {"C-DPSVRG", "DM-HSGD"}


def test_one_seed_twice_is_no_band(save):
    assert main(["plot", save("a.h5", 1), save("b.h5", 2), "--out", "a.csv"]) == 0
    assert {row["curve"] for row in rows_of("a.csv")} == {"C-DPSVRG (a.h5)", "C-DPSVRG (b.h5)"}


def test_a_curve_ends_when_half_of_its_runs_have_and_before_an_overflow():
    traces = [trace_of(falling(10, rounds)) for rounds in (5, 10, 20)]
    traces[2]["distance"][12] = np.inf
    curve = curve_of("", "", traces, "distance")
    assert curve.x["rounds"][-1] == 10 and curve.runs.tolist() == [3] * 6 + [2] * 5
    assert curve_of("", "", traces[2:], "distance").x["rounds"][-1] == 11


def test_each_format_and_a_label_that_stays_text(save, tmp_path):
    pytest.importorskip("matplotlib")
    label, outs = "=_SUM($\\oops$) <b>", [f"--out=a.{kind}" for kind in ("png", "svg", "pdf", "csv")]
    assert main(["plot", save("a.h5", 1), "--label", label, "--title", label, "--x", "bits", *outs]) == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    pdf = (tmp_path / "a.pdf").read_bytes()
    assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf
    svg = (tmp_path / "a.svg").read_text()
    assert "Bits sent" in svg and "<b>" not in svg
    assert rows_of("a.csv")[0]["curve"] == "'" + label


def test_without_matplotlib_only_csv_is_written(save, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["plot", save("a.h5", 1)]) == 2
    assert "decsp_mpi[plot]" in capsys.readouterr().err and not (tmp_path / "plot.png").exists()
    assert main(["plot", "a.h5", "--out", "a.csv"]) == 0


def test_the_residual_stands_in_for_a_missing_distance(save, capsys):
    results = [save("a.h5", 1), save("b.h5", 1, "gteg", with_distance=False)]
    assert main(["plot", *results, "--out", "a.csv"]) == 0
    assert "residual" in rows_of("a.csv")[0]
    assert main(["plot", *results, "--y", "distance", "--out", "b.csv"]) == 2
    assert "--reference" in capsys.readouterr().err


def test_nothing_is_replaced_unasked(save, tmp_path):
    (tmp_path / "mine.csv").write_text("mine")
    assert main(["plot", save("a.h5", 1), "--out", "new.csv", "--out", "mine.csv"]) == 2
    assert (tmp_path / "mine.csv").read_text() == "mine" and not (tmp_path / "new.csv").exists()
    assert main(["plot", "a.h5", "--out", "mine.csv", "--overwrite"]) == 0
    assert len(rows_of("mine.csv")) == 5


@pytest.mark.parametrize(
    "words, complaint",
    [
        (["--out", "a.jpg"], "must end in"),
        (["--out", "nowhere/a.csv"], "no folder"),
        (["--x", "epochs"], "--x is"),
        (["--label", "a", "--label", "b"], "one --label for each curve"),
        (["absent.h5"], "no file"),
    ],
)
def test_bad_input(save, capsys, words, complaint):
    assert main(["plot", save("a.h5", 1), *words]) == 2
    assert complaint in capsys.readouterr().err
