"""The parts of a Markdown page, as lines. Every text is escaped here."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from decsp_mpi.results.text import printable


def text(words: str) -> str:
    return re.sub(r"[\\`*_\[\]|&$~]|<(?! )", r"\\\g<0>", printable(words))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    head, *body = ("| " + " | ".join(map(text, row)) + " |" for row in [header, *rows])
    return [head, "|---" * len(header) + "|", *body]


def code(lines: Iterable[str]) -> list[str]:
    return [f"    {printable(line)}" for line in lines]
