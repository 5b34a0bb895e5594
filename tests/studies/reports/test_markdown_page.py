import json

import pytest

from decsp_mpi.cli import main
from decsp_mpi.figures import figure
from decsp_mpi.studies.launch import JobResults
from decsp_mpi.studies.plan import Plan
from decsp_mpi.studies.reports.pictures import leading_entrants
from decsp_mpi.studies.study_file import read_studies, write_study
from tests.studies.made_up import falling, series

CONTEST = [
    series("cdpsvrg", falling(1, 80), late_gain=0.1),
    series("cdpsvrg", falling(1, 80, bytes_a_round=500), variant="float32"),
    series("cdpsvrg", falling(3, 80), steps="default"),
    series("cdpssg", falling(1, 80, bytes_a_round=50)),
    series("dposg", falling(50, 100, bytes_a_round=1)),
    series("dmhsgd", falling(2, 80, bytes_a_round=900)),
    series("extrastep", falling(2, 80, bytes_a_round=400)),
]


def study(path, measured, source="rows.svm", lam=10, target=1e-8):
    config = {"problem": {"name": "robust-logistic", "lam": lam}, "data": {"source": source, "features": 9}}
    write_study(path, Plan(target=target), JobResults(measured, config), f"decsp study all --out {path.stem}")
    return str(path)


def page_of(tmp_path, *files):
    assert main(["findings", *files, "--out", str(tmp_path / "page.md")]) == 0
    return (tmp_path / "page.md").read_text()


def test_the_page_opens_with_conclusions_and_has_a_column_for_each_problem(tmp_path):
    ring = [series("cdpsvrg", falling(2, 80), topology="ring")]
    wide = series("cdpsvrg", falling(1, 80, bytes_a_round=2000), variant="float32")
    files = (
        study(tmp_path / "a.json", CONTEST),
        study(tmp_path / "b.json", [CONTEST[0], wide], lam=1),
        study(tmp_path / "c.json", [*ring, series("dmhsgd", falling(2, 80, floor=1e-5), steps="auto")]),
        study(tmp_path / "d.json", [CONTEST[0], CONTEST[4]], lam=2),
    )
    page = page_of(tmp_path, *files)
    rival, compression, default = page.splitlines()[2:5]
    assert "is Extra step or DPOSG" in rival
    assert rival.endswith(
        " 8 times as many bytes on rows.svm at lam 10 and over 0.12 times on rows.svm at lam 2."
    )
    assert "10 times as many bytes (the geometric mean of 2 problems, 5 to 20)." in compression
    assert default.endswith(" 3 times as many bytes on rows.svm at lam 10.")
    assert "| C-DPSVRG | 800 bytes, 8 | 800 bytes, 8 |" in page and "| DPOSG | 1e-2 at round 100 |  |" in page
    assert "DM-HSGD, to 1e-8 | holds: 18x |" in page and "torus (ring) | holds: 2x |" in page
    assert "over 10%" in page
    assert "DM-HSGD levels off | holds" in page  # It has the old spelling, `auto`.
    assert "than DPOSG" not in page and "2 more claims" in page  # DPOSG got nowhere near.
    assert "most claims on rows.svm at lam 2" in page and page.count("| rows.svm at lam 2 |") == 1
    assert (tmp_path / "page.png").exists() == ("(page.png)" in page) == figure.can_draw()


def test_a_method_that_saves_bytes_shows_what_it_pays_in_hops(tmp_path):
    gossip = series("cdpsvrg", falling(1, 80, hops_a_round=1))
    summed = series("tree-qn", falling(1, 80, bytes_a_round=25, hops_a_round=6))
    page = page_of(tmp_path, study(tmp_path / "a.json", [gossip, summed]))
    assert "| C-DPSVRG | 800 bytes, 8 (8) |" in page and "| tree-qn | 200 bytes, 8 (48) |" in page
    assert "0.25 times as many bytes on rows.svm at lam 10. It takes 6 times as many hops" in page


def test_the_picture_of_a_large_contest_has_only_the_best_rival(tmp_path):
    study(path := tmp_path / "a.json", [*CONTEST, series("tree-qn", falling(1, 80))])
    shown = [one.label for one in leading_entrants(*read_studies([path]))]
    assert shown == ["C-DPSVRG", "C-DPSVRG, default steps", "Extra step", "tree-qn"]


def test_a_name_stays_text(tmp_path):
    page = page_of(tmp_path, study(tmp_path / "a.json", CONTEST, source="<b>|[x](y)\n*"))
    assert r"| \<b>\|\[x\](y)?\* at lam 10 |" in page and "[x](y)" not in page


@pytest.mark.parametrize(
    "damage", ["", "[]", "{}", "[" * 10**5, {"series": [{}]}, {"config": {}}], ids=lambda d: str(d)[:9]
)
def test_a_damaged_file_is_refused(tmp_path, capsys, damage):
    file = study(path := tmp_path / "a.json", CONTEST)
    path.write_text(damage if isinstance(damage, str) else json.dumps(json.loads(path.read_text()) | damage))
    assert main(["findings", file, "--out", str(tmp_path / "page.md")]) == 2
    assert "damaged" in capsys.readouterr().err and not (tmp_path / "page.md").exists()


def test_nothing_is_replaced_or_mixed_unasked(tmp_path, capsys):
    files = study(tmp_path / "a.json", CONTEST), study(tmp_path / "b.json", CONTEST, target=1e-6)
    assert main(["findings", *files, "--out", str(tmp_path / "page.md")]) == 2
    assert "another --target" in capsys.readouterr().err
    (tmp_path / "page.png").write_text("mine")
    assert main(["findings", files[0], "--out", str(tmp_path / "page.md")]) == 2
    assert (tmp_path / "page.png").read_text() == "mine"


def test_two_problems_never_share_a_column(tmp_path, capsys):
    files = [study(tmp_path / f"{name}.json", CONTEST, source=f"{name}/rows.svm") for name in "ab"]
    assert main(["findings", *files, "--out", str(tmp_path / "page.md")]) == 2
    assert "also rows.svm at lam 10" in capsys.readouterr().err
