"""The how-to pages run as written, and the manual's links and options are real."""

import glob
import inspect
import re
import shlex
from dataclasses import fields

import numpy as np
import pytest

import decsp_mpi
from decsp_mpi.network.launching.mpirun import run_job
from decsp_mpi.options import flag
from decsp_mpi.results.result import FORMAT_VERSION
from decsp_mpi.settings import Settings
from tests import tutorial
from tests.commands import ENVIRONMENT, ROOT
from tests.conftest import SHARED_DATA
from tests.scripts import run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.launches
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python\n# " in page.read_text() and page != tutorial.PAGE],
    ids=lambda p: p.stem,
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.setenv("DECSP_DATA_URL", tmp_path.as_uri())  # so that no page can reach a real site
    text = page.read_text()
    for content, name in re.findall(r"```\w+\n(# (\w+\.\w+)\n.*?)```", text, re.DOTALL):
        (tmp_path / name).write_text(content)
    blocks = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).replace("\\\n", "")
    if "decsp_mpi plot" in blocks:
        pytest.importorskip("matplotlib")
    commands = re.findall(r"^(?:mpirun -n (\d+) )?python (.*)$", blocks, re.MULTILINE)
    assert commands
    for ranks, arguments in commands:
        words = [
            name for word in shlex.split(arguments) for name in glob.glob(word, root_dir=tmp_path) or [word]
        ]
        if ranks:
            job = run_job(int(ranks), words, 120, cwd=tmp_path, environment=ENVIRONMENT)
        else:
            job = run_python(*words, cwd=tmp_path)
        assert job.returncode == 0, job.stderr
        if (ranks and arguments.startswith("-m")) or page.stem == "README":
            assert job.stdout.startswith("converged")
    if page.stem == "method":
        results = [decsp_mpi.load_result(path) for path in tmp_path.glob("study/results/*-4-seed0*")]
        assert {result.method for result in results} == {"tracking", "cdpsvrg", "gteg", "dmhsgd"}
        accuracies = [result.trace["test_accuracy"][-1] for result in results]
        assert 0.8 < min(accuracies) <= max(accuracies) < min(accuracies) + 0.01
        assert (tmp_path / "accuracy.png").exists()


@pytest.mark.launches
def test_the_tutorial_runs(tmp_path):
    """Its first and last step, which install and submit, are among the tests of the cluster's scripts."""
    pytest.importorskip("matplotlib")
    tutorial.write_files(tmp_path)
    (cache := tmp_path / "cache").mkdir()
    if is_real := (SHARED_DATA / "a4a").exists():
        (cache / "a4a").symlink_to(SHARED_DATA / "a4a")
    else:
        rows = np.random.default_rng(0).integers(1, 62, size=(4781, 2))
        (cache / "a4a").write_text("".join(f"{1 if i > j else -1} {i}:1 {61 + j}:1\n" for i, j in rows))

    def first_words(text):
        return [
            line.split()[0] for line in text.splitlines() if line.strip() and not line.startswith("round")
        ]

    for commands, shown in tutorial.steps()[1:-1]:
        printed = tutorial.output_of(commands, tmp_path, {"DECSP_DATA_DIR": str(cache)})
        if is_real or "a4a" not in commands:
            assert first_words(printed) == first_words(shown), printed
    assert (tmp_path / "compare.png").exists()
    weights = decsp_mpi.load_result(tmp_path / "mixture.h5").x
    assert weights.sum() == pytest.approx(1) and weights == pytest.approx([0.6, 0.4, 0, 0], abs=0.03)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_every_setting_is_documented_and_is_an_argument_of_solve():
    manual, arguments = (ROOT / "docs/options.md").read_text(), inspect.signature(decsp_mpi.solve).parameters
    for field in fields(Settings):
        assert f"`{flag(field.name)}" in manual
        assert field.name == "parameters" or arguments[field.name].default == field.default


def test_the_version_stands_in_the_citation_and_beside_its_format():
    assert f"\nversion: {decsp_mpi.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"| {FORMAT_VERSION} | {decsp_mpi.__version__} |" in (ROOT / "docs/results.md").read_text()


def test_every_public_name_is_documented():
    manual, reference = ((ROOT / "docs" / name).read_text() for name in ("api.md", "reference.rst"))
    for name in decsp_mpi.__all__:
        assert getattr(decsp_mpi, name).__doc__ and name in manual
        assert re.search(rf":: (decsp_mpi\.)?{name}\b", reference)
