"""The LIBSVM tokenizer."""

from __future__ import annotations

import math
import re

import numpy as np

_FEATURE = re.compile(rb"0*([0-9]{1,18}):([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)")


def parse_libsvm(
    text: bytes, largest_index: int
) -> tuple[list[bytes], np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """(distinct labels, each row's position among them, each row's line from 0, indptr, indices, values).

    A row that starts with a feature has the empty label. Indices stay as written, in the order written.
    The first token that is not a feature with a finite value raises `ValueError(line, token)`.
    """
    labels: dict[bytes, int] = {}
    codes, lines, indptr, indices, values = [], [], [0], [], []
    for line, content in enumerate(text.split(b"\n")):
        tokens = content.partition(b"#")[0].split()
        if not tokens:
            continue
        label = b"" if b":" in tokens[0] else tokens.pop(0)
        for token in tokens:
            if token.startswith(b"qid:"):
                continue
            feature = _FEATURE.fullmatch(token)
            if not feature or int(feature[1]) > largest_index or math.isinf(value := float(feature[2])):
                raise ValueError(line, token)
            indices.append(int(feature[1]))
            values.append(value)
        codes.append(labels.setdefault(label, len(labels)))
        lines.append(line)
        indptr.append(len(indices))
    return (
        list(labels),
        np.array(codes, np.int32),
        np.array(lines, np.int64),
        np.array(indptr, np.int64),
        np.array(indices, np.int32),
        np.array(values, np.float64),
    )
