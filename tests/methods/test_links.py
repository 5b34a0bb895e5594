"""A user's method may send any array."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import Method, QuadraticGame, solve
from tests.methods.gossip import serial

pytestmark = pytest.mark.mpi

# The last ones are more lengths than a link keeps buffers for.
SHAPES = [(5,), (10,), (), (0,), (3, 4), (5000,), *((length,) for length in range(11, 50)), (5,)]


@pytest.mark.parametrize(
    "options",
    [
        {"bits": "none"},
        {"bits": 4},
        {"bits": 3, "coding": "entropy", "block": 8},
        {"compressor": "top-k:7"},
        {"compressor": "random-k:7"},
    ],
    ids=str,
)
def test_a_link_takes_any_shape(comm, options):
    rng, rounds = np.random.default_rng(comm.rank), []

    class Sender(Method):
        def __init__(self, node):
            super().__init__(node)
            self.link = node.link()

        def step(self):
            vector = rng.normal(size=SHAPES[len(rounds)])
            rounds.append((vector, self.link.mix(vector), self.link.sent.copy()))

    game = QuadraticGame(comm.rank, comm.size, dim_x=6, dim_y=4)
    result = solve(game, Sender, rounds=len(SHAPES), tol=0, topology="ring", **options)
    assert len(rounds) == len(SHAPES)
    for vector, mixed, sent in rounds:
        mean = np.tensordot(serial.ring(comm.size)[comm.rank], comm.allgather(sent), 1)
        assert_allclose(mixed, vector - sent + mean, atol=1e-12, strict=True)
        if "bits" in options:
            assert_allclose(
                sent, vector, atol=0 if options["bits"] == "none" else abs(vector).max(initial=0) / 3
            )
    if options.get("bits") == "none":
        assert result.summary["bytes"] == 2 * comm.size * 8 * sum(max(one[0].size, 1) for one in rounds)
