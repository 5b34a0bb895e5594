"""What the baselines refuse, and what a tuner relies on."""

import copy
import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

import decsp_mpi
from decsp_mpi import InputError
from decsp_mpi.methods import built_in_method
from decsp_mpi.methods.baselines.similarity import MOST_INNER_STEPS
from tests.methods.baselines.game import Game, iterates
from tests.methods.baselines.test_iterates import NAMES

pytestmark = pytest.mark.mpi


@pytest.fixture
def game(comm):
    return Game(comm.size)


@pytest.mark.parametrize("name", NAMES)
def test_compression_is_refused(comm, game, name):
    for options in ({"bits": 4}, {"bits": None, "compressor": "random-k:2"}):
        with pytest.raises(InputError, match="float32 or --bits none"):
            game.solve(comm, name, **options)


@pytest.mark.parametrize("name", NAMES)
def test_every_parameter_is_checked(comm, game, name):
    for key, value in itertools.product(built_in_method(name).default_parameters, (-1, math.inf, "many")):
        with pytest.raises(InputError, match=f"--set {key} "):
            game.solve(comm, name, {key: value})


@pytest.mark.parametrize(
    ("name", "parameters", "options", "message"),
    [
        ("dposg", {"gossip_rounds": 2.5}, {}, "whole number"),
        ("dposg", {"gossip_rounds": 1e9}, {}, "1 to 100,000"),
        ("extrastep", {"gossip_rounds": 2, "gossip_error": 0.1}, {}, "give one"),
        ("similarity", {"inner_steps": 1e9}, {}, "1 to 10,000"),
        ("optimal-vi", {"theta": -1}, {}, "0 or more"),
        ("optimal-vi", {"draws": 2}, {}, "full_gradients=0"),
        ("optimal-vi", {"draws": 11, "full_gradients": 0}, {}, "1 to 10"),
    ],
    ids=str,
)
def test_refusals(comm, game, name, parameters, options, message):
    with pytest.raises(InputError, match=message):
        game.solve(comm, name, parameters, **options)


def test_gossip_on_a_nearly_split_graph_is_refused(comm, game):
    W = np.eye(comm.size) * (1 - 1e-6) + 1e-6 / comm.size
    with pytest.raises(InputError, match="better connected"):
        game.solve(comm, "dposg", topology="complete", weights=W)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "optimal-vi"])
def test_penalties_are_refused(comm, name):
    with pytest.raises(InputError, match="no l1"):
        Game(comm.size, l1=0.1).solve(comm, name)


def bowl(**proxes):
    return decsp_mpi.Problem(lambda x, y, _: (x - 10, -y - 10), 2, 2, **proxes)


PENALTIES = {
    "l1": lambda v, step: np.sign(v) * np.maximum(np.abs(v) - step, 0),
    "faint": lambda v, step: v / (1 + 1e-9 * step),
    "one-sided, far out": lambda v, step: v - np.clip(v - 5000, 0, step),
    "within a box, in place": lambda v, step: np.clip(v - step, 0, 1, out=v),
}


@pytest.mark.parametrize("part", ["prox_x", "prox_y"])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_users_own_penalty_is_refused(comm, penalty, part):
    with pytest.raises(InputError, match=f"{part} is one"):
        decsp_mpi.solve(bowl(**{part: PENALTIES[penalty]}), "gteg", comm)


def test_the_baseline_that_the_refusal_names_gets_a_users_penalty_right(comm):
    result = decsp_mpi.solve(bowl(prox_x=PENALTIES["l1"]), "optimal-vi", comm)
    np.testing.assert_allclose(result.x, 9, atol=1e-3)


def test_a_users_own_projection_works_even_if_it_rounds_with_the_step(comm):
    def onto_box(v, step):  # by Moreau's identity
        return v - step * np.sign(v) * np.maximum(np.abs(v / step) - 2 / step, 0)

    result = decsp_mpi.solve(bowl(prox_x=onto_box, prox_y=lambda v, _: np.maximum(v, -3)), "gteg", comm)
    np.testing.assert_allclose([*result.x, *result.y], [2, 2, -3, -3], atol=1e-3)


def test_a_zero_modulus_stops_only_the_methods_that_use_it(comm, game):
    game.constants = replace(game.constants, mu_y=0.0)
    assert game.solve(comm, "gteg", rounds=1).rounds == 1
    with pytest.raises(InputError, match="positive moduli"):
        game.solve(comm, "dmhsgd")


@pytest.mark.parametrize("step", [1e6, 1e300])
def test_the_inner_loop_is_capped(comm, game, step):
    assert (
        game.solve(comm, "similarity", step=step, rounds=0).summary["steps"]["inner_steps"]
        == MOST_INNER_STEPS
    )


@pytest.mark.parametrize("name", NAMES)
def test_the_reported_step_gives_the_same_run(comm, game, name):
    first = game.solve(comm, name, steps="auto", rounds=180)
    steps = first.summary["steps"]
    again = game.solve(comm, name, steps="auto", rounds=180, step=(steps["s_x"], steps["s_y"]))
    assert again.summary["steps"] == steps
    np.testing.assert_array_equal(iterates(comm, again), iterates(comm, first))


@pytest.mark.parametrize("name", NAMES)
def test_a_step_of_its_own_for_y_amounts_to_rescaling_y(comm, game, name):
    if name == "similarity":
        parameters = {"inner_steps": 4, "gossip_rounds": 3}
    else:
        parameters = {"alpha": 0.5, "beta": 0.05, "theta": 2} if name == "optimal-vi" else {}
    own, c, rescaled = game.problem(comm.rank), game.constants, copy.copy(game)
    rescaled.problem = lambda _: decsp_mpi.Problem(
        lambda x, v, batch: tuple(
            g * unit for g, unit in zip(own.gradient(x, 2 * v, batch), (1, 2), strict=True)
        ),
        own.dim_x,
        own.dim_y,
        batches=own.batches,
        constants=replace(c, Lxy=2 * c.Lxy, Lyx=2 * c.Lyx, Lyy=4 * c.Lyy, mu_y=4 * c.mu_y),
    )
    pair = game.solve(comm, name, parameters, step=(0.02, 0.08), rounds=120)
    single = rescaled.solve(comm, name, parameters, step=0.02, rounds=120)
    np.testing.assert_allclose(pair.z, np.concatenate([single.x, 2 * single.y]), rtol=1e-9)


def test_automatic_steps_use_the_curvature(comm):
    problem = decsp_mpi.RobustLogistic(decsp_mpi.load_data("synthetic:80x5", comm=comm), batches=2)
    setup = decsp_mpi.solve(problem, "extrastep", comm, rounds=0).config["setup"]
    Lx, Ly, Lxy = (setup["curvature"][name] for name in ("Lx", "Ly", "Lxy"))
    assert setup["steps"]["s_x"] == pytest.approx(0.25 / np.linalg.norm([[Lx, Lxy], [Lxy, Ly]], 2), rel=1e-12)
