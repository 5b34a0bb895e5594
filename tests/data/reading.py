"""A source read whole, in one process."""

from types import SimpleNamespace

import numpy as np

from decsp_mpi.data.labels import LabelBook, choose_classes
from decsp_mpi.data.matrix import to_dense
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.sources import open_source


def read_blocks(source, **options):
    chosen, book, progress = DataOptions(source, **options), LabelBook(), []
    reader = open_source(chosen.source, chosen, progress.append)
    survey = reader.survey(book)
    layout, notices = survey.extent.layout(chosen)
    classes = choose_classes(survey.labels, chosen.positive, chosen.source)
    return SimpleNamespace(
        blocks=list(reader.blocks(layout)),
        labels=np.where(book.positives(classes), 1, -1).tolist(),
        layout=layout,
        nonzeros=survey.nonzeros,
        notices=" ".join([*survey.notices, *notices]),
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
