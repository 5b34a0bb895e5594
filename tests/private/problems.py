"""Problems with private variables, whose answers come from linear algebra."""

import numpy as np
from numpy.testing import assert_allclose

from decsp_mpi import Problem

SHARED = 3


def personal(comm, size=5, batches=1, noise=0.0, pull=1.0, **options):
    """Each rank has a model near a map of the common one, and multipliers of its own. Rank 1 has neither.

        f_i = pull |c - a|^2 / 2 + |u - b|^2 / 2 + |u - B c|^2 / 2 + c.s - |s|^2 / 2 + v.K u - |v|^2 / 2

    Returns the problem, and this rank's x and y at the saddle point.
    """
    rng, size = np.random.default_rng(comm.rank), (size + comm.rank) * (comm.rank != 1)
    B, K = rng.normal(size=(size, SHARED)) / np.sqrt(size or 1), rng.uniform(0.2, 0.6, size)
    a, b, unlike = rng.normal(size=SHARED), rng.normal(size=size), np.arange(batches) - (batches - 1) / 2

    def gradient(x, y, batch):
        shift = noise * batch if "sampler" in options else noise * unlike[batch]
        gap = x["u"] - B @ x["c"]
        in_x = {"c": pull * (x["c"] - a) - gap @ B + y["s"], "u": x["u"] - b + gap + K * y["v"] + shift}
        return in_x, {"s": x["c"] - y["s"], "v": K * x["u"] - y["v"]}

    def objective(x, y):
        squares = [x["u"] - b, x["u"] - B @ x["c"], np.sqrt(pull) * (x["c"] - a), 1j * y["s"], 1j * y["v"]]
        return sum(one @ one for one in squares).real / 2 + x["c"] @ y["s"] + y["v"] @ (K * x["u"])

    inverse = 1 / (2 + K**2)
    matrix = (1 + pull) * np.eye(SHARED) + B.T * (1 - inverse) @ B
    c = np.linalg.solve(comm.allreduce(matrix), comm.allreduce(pull * a + (inverse * b) @ B))
    u = inverse * (b + B @ c)
    options = {"private_x": ["u"], "private_y": ["v"], "objective": objective, "batches": batches} | options
    problem = Problem(gradient, {"u": size, "c": SHARED}, {"s": SHARED, "v": size}, **options)
    return problem, ({"u": u, "c": c}, {"s": c, "v": K * u})


def assert_answer(result, answer, atol=1e-7):
    for found, expected in zip((result.x, result.y), answer, strict=True):
        if not isinstance(expected, dict):
            found, expected = {"": found}, {"": expected}
        assert list(found) == list(expected)
        for key in expected:
            assert_allclose(found[key], expected[key], atol=atol, strict=True)


def market(comm, demand=6.0, plants=1, **options):
    """Rank i has i times that many plants, with linear costs and a capacity of 2. The price is shared."""
    costs = 1 + comm.rank + np.arange(comm.rank * plants) / 10 / plants

    def gradient(output, price, batch):
        return costs - price, demand / comm.size - output.sum(keepdims=True)

    options = {"prox_x": lambda v, step: v.clip(0, 2), "private_x": True} | options
    return Problem(gradient, costs.size, 1, **options), costs


def for_the_fixtures(comm):
    """The files of format 4 were made of this problem, so it must not change."""
    return personal(comm)[0]
