"""The how-to pages run as written, and the manual's links and options are real."""

import inspect
import re
import shlex
from dataclasses import fields

import pytest

import decsp_mpi
from decsp_mpi.network.jobs import run_job
from decsp_mpi.settings import Settings, flag
from tests.commands import ENVIRONMENT, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.launches
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python\n# " in page.read_text()], ids=lambda p: p.stem
)
def test_the_code_runs_under_mpirun(page, tmp_path):
    text = page.read_text()
    for content, name in re.findall(r"```\w+\n(# (\w+\.\w+)\n.*?)```", text, re.DOTALL):
        (tmp_path / name).write_text(content)
    blocks = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    commands = re.findall(r"^mpirun -n (\d+) python (.*)$", blocks, re.MULTILINE)
    assert commands
    for ranks, arguments in commands:
        job = run_job(int(ranks), shlex.split(arguments), 120, cwd=tmp_path, environment=ENVIRONMENT)
        assert job.returncode == 0, job.stderr
        assert not arguments.startswith("-m") or job.stdout.startswith("converged")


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
        assert arguments[field.name].default == (None if field.name == "parameters" else field.default)


def test_every_public_name_is_documented():
    manual = (ROOT / "docs/api.md").read_text()
    for name in decsp_mpi.__all__:
        assert getattr(decsp_mpi, name) and name in manual
