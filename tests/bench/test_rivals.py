"""A race is fair only if the rivals can reach the answer."""

import numpy as np
import pytest

from decsp_mpi import QuadraticGame
from decsp_mpi.bench import rivals
from decsp_mpi.network.messages.collectives import World


@pytest.mark.mpi
def test_the_tuned_rivals_reach_a_known_saddle_point_and_anderson_sooner(comm):
    game, passes = QuadraticGame(comm.rank, comm.size, dim_x=6, dim_y=4, batches=1), []

    def is_near(z):
        return np.linalg.norm(z - game.solution) < 1e-6

    with World(comm) as world:
        for kind in (rivals.Anderson, rivals.Extragradient):
            rival = kind(world, game)
            passes.append(rival.run(rival.tuned(game.solution, is_near, 500), is_near, 500))
    assert passes[0] < passes[1] < 500
