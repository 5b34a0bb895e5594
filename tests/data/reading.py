"""A source read whole, in one process."""

from types import SimpleNamespace

import numpy as np

from decsp_mpi.data.classes import choose_classes
from decsp_mpi.data.matrix import to_dense
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.readers import open_labels, open_source
from decsp_mpi.data.source import kept_blocks, take_survey


def read_blocks(source, **options):
    chosen, progress = DataOptions(source, **options), []
    reader, book = open_source(chosen.source, chosen, progress.append), open_labels(chosen)
    survey = take_survey(reader, book)
    layout, notices = survey.extent.layout(chosen)
    classes, class_notices = choose_classes(survey, chosen.positive, chosen.source)
    return SimpleNamespace(
        blocks=list(kept_blocks(reader, book, layout, survey.name)),
        labels=np.where(book.rows_of(classes.positive), 1, -1).tolist(),
        weights=book.weights(),
        layout=layout,
        nonzeros=survey.nonzeros,
        notices=" ".join([*survey.notices, *notices, *survey.dropped_notices(), *class_notices]),
        progress=progress,
    )


def read(source, **options):
    data = read_blocks(source, **options)
    data.rows = np.vstack([to_dense(block) for block in data.blocks])
    return data


def write(folder, content, name):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
