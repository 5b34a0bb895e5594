"""Where the rows of a text table or a sheet start, below a title and a header. A doubt is an error."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice, pairwise

from decsp_mpi.data.formats.tables.cells import is_number, is_quantity
from decsp_mpi.data.formats.tables.grid import Heading, Record
from decsp_mpi.data.labels import clean, is_missing, quoted
from decsp_mpi.data.preprocessing import Column
from decsp_mpi.errors import InputError

_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000
_STAND_IN = re.compile(r"|Unnamed: \d+(\.\d+)*|\.\.\.\d+")  # What pandas and R call a column without a name.


def take_sample(rows: Iterator[Record]) -> list[Record]:
    sample, cells = [], 0
    for record in islice(rows, _SAMPLE_ROWS):
        sample.append(record)
        cells += len(record[1])
        if cells > _SAMPLE_CELLS and len(sample) >= 20:
            break
    return sample


def is_unnamed(name: str | None) -> bool:
    return name is not None and bool(_STAND_IN.fullmatch(name))


def find_heading(
    sample: list[Record], has_header: bool | None, known_names: Collection[str], file: str, unit: str
) -> tuple[Heading, int, list[str]]:
    """The heading, the first line of data, and notices. A first row with one of `known_names` is a header."""
    if not sample:
        raise InputError(f"{file} has no rows; give a file with data in it")
    start, notices = _first_full_row(sample), []
    rows = [cells for _, cells in sample[start:]]
    place = f"{file}, {unit} {sample[start][0]}"
    if has_header is None:
        has_header = _is_header(rows, known_names, place)
        if has_header and all(map(is_number, _filled(rows[0]))):
            notices.append(f"{place} numbers the columns, so it is taken as a header; --no-header keeps it.")
    if not has_header:  # Then only plain prose is a title, and a short row of data is reported later.
        start = next((i for i, (_, cells) in enumerate(sample[:start]) if not _is_prose(cells)), start)
    if has_header and len(rows) == 1:
        raise InputError(f"{file} has a header but no rows; give a file with data in it")
    if start:
        notices.append(f"{file}: the text above {unit} {sample[start][0]} is taken as a title and skipped.")
    first_data = start + has_header
    if has_header and _is_second_header(rows):
        notices.append(
            f"{file}, {unit} {sample[first_data][0]} is taken as a second header line and skipped."
        )
        first_data += 1
    return Heading(_columns(rows, has_header, place)), sample[first_data][0], notices


def named_columns(names: list[str], place: str) -> tuple[Column, ...]:
    names = [" ".join(clean(name).split()) for name in names]
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if not all(map(str.isdigit, repeated)):
        raise InputError(f"{place}: more than one column is named {quoted(repeated)}; rename them")
    seen, columns = Counter[str](), []
    for position, name in enumerate(names):  # Frames joined side by side repeat their numbers.
        columns.append(Column(position, f"{name}.{seen[name]}" if name and seen[name] else name))
        seen[name] += 1
    return tuple(columns)


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell.strip()]


def _is_prose(cells: list[str]) -> bool:
    filled = _filled(cells)
    return filled[0].startswith("#") or (len(filled) == 1 and not is_number(filled[0]))


def _first_full_row(sample: list[Record]) -> int:
    shapes = Counter((len(_filled(cells)), len(cells)) for _, cells in sample)
    filled, width = max(shapes, key=lambda shape: (shapes[shape], shape))

    def is_full(cells: list[str]) -> bool:
        count = len(_filled(cells))
        if cells[0].startswith("#") and count != filled:
            return False
        if len(cells) == width == filled == count + 1 and not cells[0].strip():
            return True  # A header whose first column, the index, has no name.
        return count == filled or (filled - 1 <= len(cells) <= width + 1 and count > filled / 2)

    start = next(i for i, (_, cells) in enumerate(sample) if is_full(cells))
    # A title may have one cell less than the rows, as R's header does, but then a full header follows.
    short, after = sample[start][1], sample[start + 1 :]
    if len(short) < filled and len(after) > 1 and not any(map(is_number, after[0][1])):
        is_title = any(map(is_number, after[1][1])) or not _lacks_a_name([short, *(c for _, c in after)])
        return start + is_title
    return start


def _is_second_header(rows: list[list[str]]) -> bool:
    """Units or longer names: no number, and different words above two or more columns of numbers."""
    second, below = [clean(cell) for cell in rows[1]], rows[2:12]
    if len(below) < 3 or any(len(cells) != len(second) for cells in below) or any(map(is_number, second)):
        return False
    columns = [[clean(cell) for cell in column] for column in zip(*below, strict=True)]
    named = [(cell, column) for cell, column in zip(second, columns, strict=True) if not is_missing(cell)]
    over_numbers = {cell for cell, column in named if all(map(is_number, column)) and not is_quantity(cell)}
    return len(over_numbers) > 1 and not any(cell in column for cell, column in named)


def _lacks_a_name(rows: list[list[str]]) -> bool:
    """Whether the first row is one cell short and the others each start with their own name, as R writes."""
    first, *below = rows
    longer = [cells for cells in below if len(cells) == len(first) + 1]
    if len(first) < 2 or 2 * len(longer) <= len(below) or not any(cells[-1].strip() for cells in longer):
        return False
    return len({cells[0] for cells in longer}) == len(longer) and not all(map(is_number, first))


def _is_header(rows: list[list[str]], known_names: Collection[str], place: str) -> bool:
    first = [clean(cell) for cell in ([""] if _lacks_a_name(rows) else []) + rows[0]]
    if any(cell in known_names and not is_number(cell) for cell in first):
        return True
    if len(rows) == 1:
        return not any(map(is_number, first))

    columns = [
        [cell for row in rows[1:] if position < len(row) and not is_missing(cell := clean(row[position]))]
        for position in range(len(first))
    ]
    over_numbers, recurs = [], []
    for cell, below in zip(first, columns, strict=True):
        if is_missing(cell) or not below:
            continue
        if 2 * sum(map(is_number, below[:20])) > len(below[:20]):
            over_numbers.append(is_number(cell))
        elif cell in below or 3 * len(set(below)) <= len(below):
            recurs.append(cell in below)  # Where all values differ, a new one says nothing.

    numbering = _numbering(first, columns)
    if numbering == "certain":
        return True
    if numbering == "possible":
        pass
    elif over_numbers and all(over_numbers):
        # Names may be years, so a last cell unlike all below it leaves a doubt.
        if not recurs or any(recurs) or is_number(first[-1]):
            return False
    elif over_numbers and not any(over_numbers):
        return True
    elif not over_numbers and recurs and (recurs[-1] or not any(recurs)):
        return not recurs[-1]
    elif all(below.count(cell) > 1 for cell, below in zip(first, columns, strict=True)):
        return False
    raise InputError(
        f"{place}: {quoted(first)} may be column names or a row of data; give --header or --no-header"
    )


def _numbering(first: list[str], columns: list[list[str]]) -> str:
    """How likely the first row is to number the columns, as pandas does: 0, 1, 2, perhaps repeatedly."""
    numbered = [(cell, below) for cell, below in zip(first, columns, strict=True) if is_number(cell)]
    if len(numbered) < 2 or not all(re.fullmatch("[0-9]{1,6}", cell) for cell, _ in numbered):
        return "no"
    counts = [int(cell) for cell, _ in numbered]
    steps = [after - before == 1 for before, after in pairwise(counts)]
    restarts = [count for count, step in zip(counts[1:], steps, strict=True) if not step]
    unlike = any(len(below) > 2 and not any(map(str.isdigit, below)) for _, below in numbered)
    if counts[0] == 1 and not restarts and len(counts) > 2:
        return "possible" if unlike else "no"
    if counts[0] or any(restarts) or len(restarts) > 2 or not any(steps):
        return "no"
    beside_index = is_unnamed(first[0]) and len(set(columns[0])) == len(columns[0]) > 2
    if (unlike and max(counts) > 1) or (beside_index and (unlike or all(map(str.isdigit, columns[0])))):
        return "certain"
    return "possible" if unlike or max(counts) > 1 else "no"


def _columns(rows: list[list[str]], has_header: bool, place: str) -> tuple[Column, ...]:
    if has_header:
        names = ([""] if _lacks_a_name(rows) else []) + [rows[0][0].removeprefix("# "), *rows[0][1:]]
        columns = named_columns(names, place)
    else:  # One row that is too long must be reported as such, and not make all the others too short.
        usual = Counter(map(len, rows)).most_common(1)[0][0]
        columns = tuple(Column(position, None) for position in range(usual))
    used = {i for cells in rows[has_header:] for i, cell in enumerate(cells) if cell.strip()}
    return tuple(c for c in columns if c.position in used or (c.name and not is_unnamed(c.name)))
