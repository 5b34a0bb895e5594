"""The forecast of the rounds that the published steps need."""

import pytest

from decsp_mpi import QuadraticGame, solve
from decsp_mpi.engine.header import header

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("method", ["cdpsvrg", "gteg"])
def test_the_forecast_is_within_a_factor_of_three(comm, method):
    game = QuadraticGame(comm.rank, comm.size, dim_x=3, dim_y=3, batches=2, condition=2)
    result = solve(game, method, steps="theory", tol=1e-6)
    assert result.converged and "rounds for each digit" in header(result.config)
    assert 1 / 3 < 6 * result.config["setup"]["pace"]["rounds_a_digit"] / result.rounds < 3


def test_hopeless_steps_are_named_at_the_start_and_more_rounds_are_not_advised(comm, caplog):
    game = QuadraticGame(comm.rank, comm.size, condition=1e4)
    warned = []
    result = solve(game, "cdpsvrg", steps="paper", rounds=5, callback=lambda _: warned.append(caplog.text))
    assert "the published steps need" in result.message and "--resume" not in result.message
    assert comm.rank or "the published steps need" in warned[0]
    assert "published" not in solve(game, "cdpsvrg", rounds=5).message
