"""The solver of `tree-qn` on one node, with exact gradients and no MPI."""

import numpy as np

from decsp_mpi import Problem
from decsp_mpi.curvature.estimates import Probe
from decsp_mpi.curvature.jacobian import DOUBLE
from decsp_mpi.curvature.metric import no_metrics
from decsp_mpi.kernels.interface import evaluate
from decsp_mpi.methods.tree_qn.scaling import measure_scaling
from decsp_mpi.methods.tree_qn.solver import Solver


def block_of(size, prox=None):
    return Problem(lambda x, y, _: x, size, 0, prox_x=prox).variable_blocks()[0]


def spectrum_matrix(rng, size, condition):
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return axes * np.geomspace(1, 1 / condition, size) @ axes.T


def scaling_at(problem, point):
    rng, blocks = np.random.default_rng(0), problem.variable_blocks()
    patterns = {block: rng.normal(size=block.size) / np.sqrt(block.size or 1) for block in blocks}
    probe = Probe(problem.make_operator(rng), DOUBLE, None, lambda: patterns, no_metrics(blocks), point, None)
    return measure_scaling(probe, blocks, lambda vector, _: vector, rng)[0]


def solver_for(problem, start=None):
    blocks = problem.variable_blocks()
    start = blocks.project(np.zeros(problem.size) if start is None else start)
    return Solver(blocks, start, scaling_at(problem, start), DOUBLE)


def iterates(problem, solver, rounds):
    """The last accepted point after each round."""
    operator, points = problem.make_operator(None), [solver.point]
    for _ in range(rounds):
        point = solver.point
        with np.errstate(all="ignore"):
            points.append(point if solver.accepts(evaluate(operator, point), 0.0) else points[-1])
    return np.array(points[1:])
