"""Which baselines reach the answer, and how the others' neighbourhoods shrink."""

import pytest

import decsp_mpi
from decsp_mpi.methods import built_in_method
from tests.methods.baselines.game import Game

pytestmark = pytest.mark.mpi


@pytest.fixture(params=["inactive", "active"])
def game(comm, request):
    return Game(comm.size, request.param == "active")


@pytest.mark.parametrize(
    ("name", "parameters", "topology", "rounds"),
    [
        ("dmhsgd", {"full_gradients": 1}, "ring", 700),
        ("gteg", {}, "ring", 500),
        ("optimal-vi", {}, "torus", 500),
        ("optimal-vi", {"full_gradients": 0}, "complete", 850),
        ("extrastep", {}, "complete", 500),
        ("similarity", {"sim": 0.6, "inner_steps": 3}, "complete", 2000),
    ],
    ids=str,
)
def test_exact_methods(comm, game, name, parameters, topology, rounds):
    assert game.error(comm, name, parameters, topology=topology, rounds=rounds) < 1e-22


def test_dposg_stays_at_a_squared_error_of_order_eta_squared(comm, game):
    def error(step, rounds):
        return game.error(comm, "dposg", {"full_gradients": 1}, topology="complete", step=step, rounds=rounds)

    floor = error(0.04, 300)
    assert error(0.04, 600) == pytest.approx(floor, rel=1e-2)
    assert floor / error(0.01, 1200) == pytest.approx(16, rel=0.3)


def test_dposg_on_batches_gains_from_a_smaller_step(comm, game):
    large, small = (game.error(comm, "dposg", topology="complete", step=s, rounds=1000) for s in (0.1, 0.01))
    assert 1e-8 < small < large / 5


def test_dmhsgd_on_batches_gains_from_a_smaller_beta(comm, game):
    large, small = (game.error(comm, "dmhsgd", {"beta": b}, topology="ring", rounds=600) for b in (0.3, 3e-3))
    assert 1e-10 < small < large / 10


@pytest.mark.parametrize(
    ("name", "parameters", "gossips"), [("extrastep", {}, 2), ("similarity", {"inner_steps": 3}, 4)], ids=str
)
def test_longer_gossip_lowers_the_floor(comm, game, name, parameters, gossips):
    def error(H, iterations):
        chosen = parameters | {"gossip_rounds": H}
        return game.error(comm, name, chosen, topology="ring", step=0.3, rounds=iterations * gossips * H)

    floor = error(3, 50)
    assert error(3, 100) > floor / 100
    assert error(8, 60) < floor * 1e-5


def test_extrastep_on_batches_needs_falling_steps(comm, game):
    constant, falling = (
        game.error(comm, "extrastep", {"full_gradients": 0, "harmonic": h}, topology="complete", rounds=1500)
        for h in (0, 1)
    )
    assert 1e-8 < falling < constant / 5


def test_dspawla_is_sublinear_and_its_harmonic_form_faster(comm, game):
    early, late = (game.error(comm, "dspawla", rounds=rounds) for rounds in (64, 512))
    assert early / 64 < late < early / 3
    assert game.error(comm, "dspawla", {"harmonic": 1}, rounds=512) < late / 10


@pytest.mark.parametrize("name", ["similarity", "extrastep", "gteg", "optimal-vi"])
def test_float32_messages_reach_the_default_tolerance(comm, name):
    problem = decsp_mpi.RobustLogistic(decsp_mpi.load_data("synthetic:80x5", comm=comm), batches=2)
    result = decsp_mpi.solve(problem, name, comm, topology="complete" if name == "similarity" else "ring")
    assert result.converged and result.summary["residual"] <= built_in_method(name).default_tol
