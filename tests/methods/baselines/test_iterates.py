"""Each baseline against its matrix form: the iterates, the costs, and a resumed run."""

from itertools import islice

import numpy as np
import pytest

from decsp_mpi.methods import METHODS
from tests.methods.baselines.game import BATCH_SIZE, BATCHES, SIZE, Game, iterates, weights
from tests.methods.baselines.serial import Serial

pytestmark = pytest.mark.mpi

NAMES = [name for name, (_, home, _) in METHODS.items() if home.startswith("baselines.")]
VARIANTS = [
    ("dposg", {"full_gradients": 1, "gossip_rounds": 2}, (0.1, 0.05)),
    ("dmhsgd", {"beta": 0.3, "beta_y": 0.6}, (0.1, 0.05)),
    ("dmhsgd", {"full_gradients": 1}, None),
    ("similarity", {"sim": 0.5, "gossip_error": 0.1}, 0.3),
    ("similarity", {"gossip_rounds": 3, "accelerated": 0, "inner_steps": 2}, None),
    ("extrastep", {"full_gradients": 0, "harmonic": 1, "gossip_rounds": 3}, (0.1, 0.05)),
    ("extrastep", {"accelerated": 0, "gossip_error": 0.1}, None),
    ("gteg", {}, (0.04, 0.02)),
    ("optimal-vi", {"chebyshev": 0}, 0.1),
    ("optimal-vi", {"full_gradients": 0}, None),
    ("optimal-vi", {"full_gradients": 0, "draws": 1}, 0.2),
    ("dspawla", {"harmonic": 1, "sigma": 0.8}, None),
    ("dspawla", {}, (0.3, 0.1)),
]
CASES = [(name, {}, None) for name in NAMES] + VARIANTS
SEED = 5


def serial_run(game, name, parameters=None, step=None, topology="torus", count=12):
    """The rounds and the batch gradients of that many iterations, and where they end."""
    serial = Serial(game, weights(topology, game.nodes), SEED, step)
    run = getattr(serial, name.replace("-", "_"))(**parameters or {})
    rounds, gradients, points = zip(*islice(run, count), strict=True)
    return sum(rounds), sum(gradients), points[-1]


def check_against_serial(comm, game, name, parameters=None, step=None, topology="torus", count=12):
    rounds, gradients, expected = serial_run(game, name, parameters, step, topology, count)
    result = game.solve(comm, name, parameters, step=step, topology=topology, rounds=rounds, seed=SEED)
    np.testing.assert_allclose(iterates(comm, result), expected, rtol=0, atol=1e-12)
    assert result.rounds == rounds
    assert result.trace["gradients"][-1] - result.trace["gradients"][0] == gradients * BATCH_SIZE
    return expected


@pytest.mark.parametrize("active", [False, True])
@pytest.mark.parametrize(("name", "parameters", "step"), CASES, ids=str)
def test_iterates_and_costs_match_the_matrix_form(comm, name, parameters, step, active):
    game = Game(comm.size, active)
    expected = check_against_serial(comm, game, name, parameters, step, count=20)
    unconstrained = serial_run(Game(comm.size), name, parameters, step, count=20)[2]
    assert active == (np.abs(expected - unconstrained).max() > 1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_complete_graph_and_one_node(comm, name):
    check_against_serial(comm, Game(comm.size, active=True), name, topology="complete")
    alone = comm.Split(comm.rank)
    check_against_serial(alone, Game(1, active=True), name)
    alone.Free()


def test_optimal_vi_takes_a_penalty(comm):
    check_against_serial(comm, Game(comm.size, l1=0.5), "optimal-vi")


@pytest.mark.parametrize(("bits", "width"), [(None, 4), ("none", 8)])
@pytest.mark.parametrize("name", NAMES)
def test_bytes_and_the_limit_on_rounds(comm, name, bits, width):
    game = Game(comm.size)
    rounds, _, expected = serial_run(game, name, count=3)
    one_short_of_more = serial_run(game, name, count=4)[0] - 1
    result = game.solve(comm, name, rounds=one_short_of_more, bits=bits, seed=SEED)
    directed_edges, vectors = 2 * comm.size, 2 if name == "gteg" else 1
    assert result.rounds == rounds
    assert result.summary["bytes"] == rounds * directed_edges * vectors * SIZE * width
    np.testing.assert_allclose(iterates(comm, result), expected, rtol=0, atol=1e-6)


def test_only_methods_that_keep_a_gradient_pay_for_one_at_the_start(comm):
    game = Game(comm.size)
    spent = {name: game.solve(comm, name, rounds=0).summary["gradients"] for name in NAMES}
    extra = {name: count - spent["dposg"] for name, count in spent.items() if count != spent["dposg"]}
    assert extra == dict.fromkeys(["dmhsgd", "gteg", "optimal-vi"], comm.size * BATCHES * BATCH_SIZE)


@pytest.mark.parametrize(("name", "parameters", "step"), [case for case in VARIANTS if case[2]], ids=str)
def test_a_resumed_run_repeats_bit_for_bit(comm, common_path, name, parameters, step):
    game = Game(comm.size, active=True)
    early, late = (serial_run(game, name, parameters, step, count=count)[0] for count in (10, 20))
    options = {"step": step, "bits": None, "seed": SEED}
    whole = game.solve(comm, name, parameters, rounds=late, **options)
    for rounds in (early, late):
        resumed = game.solve(
            comm, name, parameters, rounds=rounds, out=common_path / "run.h5", resume=True, **options
        )
    np.testing.assert_array_equal(iterates(comm, resumed), iterates(comm, whole))
    for cost in ("rounds", "bytes", "gradients"):
        assert resumed.summary[cost] == whole.summary[cost]
