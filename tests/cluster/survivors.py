"""What the ranks of test_survival.py run."""

import logging.handlers
import os
import shutil
import signal
import time

import numpy as np

from decsp_mpi import InputError, Problem, QuadraticGame, RobustLogistic, load_data, local_data, solve
from decsp_mpi.engine import loop
from decsp_mpi.methods.gossip.cdpsvrg import CDPSVRG
from decsp_mpi.methods.tree_qn.method import TreeQN
from decsp_mpi.network.faults import ulfm
from decsp_mpi.network.launching.mpi_init import launched, start_mpi

SIZE, RANK = launched()
SIXTY_ROUNDS = {"rounds": 60, "tol": 0, "monitor_every": 10, "topology": "torus:2x3"}


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def acting(orders, method=CDPSVRG):
    """The method, which calls `orders[rank, n]` after round n of all its legs, or in the set-up of leg -n."""

    class Acting(method):
        name, rounds, legs = method.name, 0, 0

        def __init__(self, node):
            Acting.legs += 1
            orders.get((RANK, -self.legs), int)()
            super().__init__(node)

        def step(self):
            super().step()
            Acting.rounds += 1
            orders.get((RANK, self.rounds), int)()

    return Acting


def save_rows(path, features, labels):
    np.savetxt(path, np.column_stack([features, labels]), delimiter=",")


def own_rows(rank):
    return slice(50 * rank, 50 * rank + 10 + 8 * rank)


def lose_a_rank_after_the_last_round():
    def die_late():
        time.sleep(0.5)  # so that the others finish the round
        die()

    game = QuadraticGame(RANK, SIZE, dim_x=4, dim_y=3, batches=2)
    return solve(game, acting({(2, 5): die_late}), survive=True, steps="plain", rounds=5)


def lose_the_root_and_a_leaf_of_the_tree():
    game = QuadraticGame(RANK, SIZE, dim_x=4, dim_y=3, batches=2)
    return solve(game, acting({(0, 7): die, (3, 16): die}, TreeQN), survive=True), game.solution


def lose_the_root_after_a_hand_over():
    weights, noticed = np.logspace(0, 5, 20), logging.getLogger("decsp_mpi")
    problem = Problem(lambda x, y, _: weights * (x - 1), 20, 0, prox_x=lambda v, step: v.clip(0))

    said = logging.handlers.BufferingHandler(100)
    noticed.addHandler(said)
    noticed.setLevel(logging.INFO)

    def die_once_handed_over(reading):
        if RANK == 0 and reading.residual < 1e-4 and "takes over" in said.buffer[-1].getMessage():
            die()

    return solve(problem, survive=True, callback=die_once_handed_over)


def lose_ranks(folder, features, labels):
    """Eight ranks make one run after another, until two are left."""
    found, rows, out, copy = {}, *(folder / name for name in ("rows.csv", "run.h5", "copy.h5"))
    game = QuadraticGame(RANK, SIZE, dim_x=4, dim_y=3, batches=2)
    found["unharmed"] = [solve(game, survive=survive, rounds=12) for survive in (False, True)]
    found["game"] = solve(game, acting({(7, 9): die, (6, -2): die}), survive=True, topology=folder / "star")
    try:
        solve(game)
    except InputError as error:
        found["refusal"] = str(error)

    def logistic(data):
        return RobustLogistic(data, lam=0.1, batches=2)

    data, found["readings"] = load_data(rows), []
    orders = {(0, 22): lambda: setattr(os, "fsync", die), (1, 50): lambda: shutil.copy(out, copy)}
    options = {"survive": True, "out": out, "checkpoint_every": 1e-9, "callback": found["readings"].append}
    found["file"] = solve(logistic(data), acting(orders), **SIXTY_ROUNDS, **options)
    found["again"] = solve(logistic(data), survive=True)
    five = start_mpi().COMM_WORLD.Shrink()
    found["resumed"] = solve(
        logistic(load_data(rows, comm=five)), comm=five, out=copy, resume=True, **SIXTY_ROUNDS
    )

    data = local_data(features[own_rows(RANK)], labels[own_rows(RANK)])
    found["private"] = solve(logistic(data), acting({(3, 5): die}), survive=True)

    data = load_data(rows, partition="contiguous")
    orders = {(1, 2): lambda: save_rows(rows, features[::-1], labels), (5, 8): die}
    found["changed"] = solve(logistic(data), acting(orders), survive=True)

    ulfm._MOST_STOCKED = 0  # as after many losses
    bowl = Problem(lambda x, y, _: (x - RANK, -y), 2, 1)
    record = {"ranks": lambda x, y: RANK}
    found["own"] = solve(bowl, acting({(2, 2): die}), survive=True, steps="plain", record=record)
    return found


def own_and_common():
    """Rank i's own entries are drawn to i and to the common one."""

    def gradient(x, y, batch):
        gap = x["own"] - x["common"]
        return {"own": x["own"] - RANK + gap, "common": -gap.sum()}

    return Problem(gradient, {"own": RANK + 1, "common": ()}, 0, private_x=["own"])


def lose_the_root_with_its_private_variables(out):
    return solve(own_and_common(), acting({(0, 7): die}), survive=True, out=out)


def lose_a_rank_that_should_pass_the_result_on(folder):
    deliver = loop.for_every_rank

    def dying(world, *arguments, **held):
        if RANK == 1:
            world.send = lambda *_: die(time.sleep(0.5))
        return deliver(world, *arguments, **held)

    loop.for_every_rank = dying
    result = solve(own_and_common(), survive=True, topology=folder / "path")
    np.save(folder / f"{RANK}.npy", result.z)
    return result
