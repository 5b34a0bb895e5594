"""The curvature of single batches, which may be much more than their node's. Every rank takes part."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from decsp_mpi.methods.node import Node
from decsp_mpi.problems.constants import positive_curvatures


def batch_curvatures(node: Node, point: np.ndarray) -> np.ndarray:
    """The rows are Lx, Ly and Lxy, with a column for each of this node's batches."""
    if known := node.problem.known_curvature():
        return np.array([known.Lx, known.Ly, known.Lxy])
    whole, columns = node.probe(point), []
    for batch in range(whole.operator.batches):
        probe = replace(whole, batch=batch)
        columns.append([*(np.abs(probe.spectrum(block)).max() for block in node.blocks), probe.coupling()])
    node.operator.samples += whole.operator.samples
    return np.transpose(columns)


def largest_batch_curvatures(node: Node, point: np.ndarray) -> dict[str, float]:
    """Over all nodes, with the factor that makes a drawn batch unbiased."""
    weighted = batch_curvatures(node, point) / (node.problem.batches * node.probabilities)
    Lx, Ly, Lxy = node.world.max(weighted.max(axis=1)).tolist()
    return dict(zip(("Lx", "Ly", "Lxy"), (*positive_curvatures(Lx, Ly, Lxy), Lxy), strict=True))
