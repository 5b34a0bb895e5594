"""Write one Markdown page from the files of several studies."""

from __future__ import annotations

import argparse
import shlex
import sys
from pathlib import Path
from urllib.parse import quote

from decsp_mpi.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("studies", nargs="+", type=Path, metavar="FILE", help="the file NAME.json in a study's folder")
    add("--out", type=Path, default="findings.md", metavar="FILE", help="the page (default %(default)s)")
    add("--overwrite", action="store_true", help="replace the page and the .png beside it, if they exist")


def run(arguments: argparse.Namespace) -> int:
    from decsp_mpi.figures.files import write_whole
    from decsp_mpi.studies.reports.markdown_page import digest
    from decsp_mpi.studies.reports.pictures import contest_picture
    from decsp_mpi.studies.study_file import read_studies

    page: Path = arguments.out
    if page.suffix != ".md":
        raise InputError(f"--out is {page}, but its name must end in .md")
    picture = page.with_suffix(".png")
    for path in (page, picture):
        if path.exists() and not arguments.overwrite:
            raise InputError(f"{path} exists. Choose another --out, or add --overwrite")
    studied = read_studies(arguments.studies)
    if png := next((contest_picture(one) for one in studied if one.contest), None):
        write_whole(picture, png)
    write_whole(
        page, digest(studied, quote(picture.name) if png else None, shlex.join(["decsp", *sys.argv[1:]]))
    )
    print(page)
    return 0
