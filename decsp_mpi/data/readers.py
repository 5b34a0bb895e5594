"""From `--data` to its reader. Each reader is imported only when it is needed."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from decsp_mpi.data.catalog import NAMED_SETS, cached_file
from decsp_mpi.data.formats.synthetic import Synthetic, is_synthetic
from decsp_mpi.data.options import FILE_KINDS, FORMATS, DataOptions
from decsp_mpi.data.preprocessing import Classes
from decsp_mpi.data.row_labels import RowLabels
from decsp_mpi.data.source import Source
from decsp_mpi.errors import InputError
from decsp_mpi.options import declared, flag


def open_source(source: str, options: DataOptions, notify: Callable[[str], None]) -> Source:
    """The reader of `source`: generated data, else an existing file, else a named set."""
    if is_synthetic(source):
        refuse_unused(options, "generated", source)
        return Synthetic(source, options.seed)
    path = Path(os.path.expanduser(source))
    if source in NAMED_SETS and not path.is_file():
        published, path = cached_file(source)
        if not os.path.isfile(path):
            from decsp_mpi.data.download import fetch

            fetch(NAMED_SETS[source], published, path, notify)
    return _open_file(path, options)


def open_labels(options: DataOptions, trained: Classes | None = None) -> RowLabels:
    """For a survey to fill, with the labels of `--labels` if there are any."""
    if not options.labels:
        return RowLabels(options.missing, None, trained)
    from decsp_mpi.data.formats.label_file import read_labels

    return RowLabels(options.missing, read_labels(Path(os.path.expanduser(options.labels)), options), trained)


def refuse_unused(options: DataOptions, kind: str, name: str) -> None:
    """An option that this kind of data would ignore shows that the user expects something else."""
    for field, option in declared(options).items():
        kinds = FILE_KINDS.intersection(option.tags)
        serves_labels = options.labels and field in ("label_column", "encoding")
        if kinds and kind not in kinds and getattr(options, field) not in (None, ()) and not serves_labels:
            raise InputError(f"{flag(field)} does not apply to {name}, which is {kind} data; leave it out")


def _open_file(path: Path, options: DataOptions) -> Source:
    from decsp_mpi.data.formats.recognition import open_grid, recognize

    if not os.path.lexists(path):
        names = ", ".join(["synthetic", "synthetic-sido", *NAMED_SETS])
        raise InputError(f"{path} does not exist; give --data a file, or one of {names}")
    file, file_format = recognize(path, options.format, options.encoding)
    refuse_unused(options, FORMATS[file_format], str(file))
    if file_format == "libsvm":
        from decsp_mpi.data.formats.libsvm import LibsvmFile

        return LibsvmFile(file, options)
    if FORMATS[file_format] == "array":
        from decsp_mpi.data.formats.arrays.selection import ArchiveFile

        return ArchiveFile(file, file_format, options)
    from decsp_mpi.data.formats.tables.table import Table

    return Table(str(file), partial(open_grid, file, file_format, options), options)
