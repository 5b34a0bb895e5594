"""Sizes, times, numbers and tables as people read them."""

from __future__ import annotations

import math
from typing import Any

from decsp_mpi.results.text import printable


def size(count: float) -> str:
    power = min(int(math.log10(max(count, 1) * 1.0005) // 3), 4)
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def named(ranks: list[int]) -> str:
    return f"rank{'s' * (len(ranks) > 1)} {', '.join(map(str, sorted(ranks)))}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def number(value: Any, digits: int = 3) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else "nan" if value is None else str(value)


def table(title: str, rows: dict[str, str]) -> str:
    lines = [title, *(f"  {name:<10} {text}" for name, text in rows.items())]
    return "\n".join(map(printable, lines))
