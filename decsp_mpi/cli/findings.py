"""Write one Markdown page from the files of several studies."""

from __future__ import annotations

import argparse
import shlex
import sys
from pathlib import Path
from urllib.parse import quote

from decsp_mpi.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("studies", nargs="+", type=Path, metavar="FILE", help="a study's NAME.json")
    parser.add_argument("--out", type=Path, default=Path("findings.md"), help="the page (findings.md)")
    parser.add_argument("--overwrite", action="store_true", help="replace the page, and the .png beside it")


def run(arguments: argparse.Namespace) -> int:
    from decsp_mpi.figures.files import write_whole
    from decsp_mpi.studies.reports.conclusions import picture_of
    from decsp_mpi.studies.reports.markdown_page import digest
    from decsp_mpi.studies.study_file import read_studies

    page: Path = arguments.out
    if page.suffix != ".md":
        raise InputError(f"--out is {page}, but its name must end in .md")
    picture = page.with_suffix(".png")
    for path in (page, picture):
        if path.exists() and not arguments.overwrite:
            raise InputError(f"{path} exists. Choose another --out, or add --overwrite")
    studied = read_studies(arguments.studies)
    contest = next((one.contest for one in studied if one.contest), [])
    if png := picture_of(studied[0].plan.target, contest, ["rounds", "bits"]):
        write_whole(picture, png)
    write_whole(
        page, digest(studied, quote(picture.name) if png else None, shlex.join(["decsp", *sys.argv[1:]]))
    )
    print(page)
    return 0
