"""Each rule of the reviews, on a problem that needs it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import Problem, solve

pytestmark = pytest.mark.mpi


def test_one_direction_among_many_grows_steep(comm):
    """A random direction hardly sees it, and its bounded force makes the iterates swing, but not grow."""
    target = np.random.default_rng(comm.rank).normal(size=2000)
    target[0] = 3

    def gradient(x, y, _):
        slope = x - target
        slope[0] += 0.1 * np.tanh(300 * slope[0])
        return slope

    result = solve(Problem(gradient, target.size, 0), "cdpsvrg", comm, rounds=300)
    assert result.converged
    assert_allclose(result.x, comm.allreduce(target) / comm.size, atol=1e-8)
