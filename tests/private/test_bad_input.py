"""Mistakes with private variables get a clear error, on every rank."""

import numpy as np
import pytest

from decsp_mpi import InputError, Method, Problem, check_gradient, solve
from decsp_mpi.methods import METHODS
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.prox import Ball, Box, Simplex
from decsp_mpi.studies.runner import Runner


def plain(dim_x=None, dim_y=0, **options):
    return Problem(lambda x, y, _: (x, y), dim_x or {"own": 2, "common": 3}, dim_y, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"private_x": ["mine"]}, "private_x names 'mine', but x has the keys"),
        ({"private_y": ["own"], "dim_y": 3}, "y has no keys. True makes"),
        ({"private_x": 1}, "must be True, False, or a list"),
        ({"private_x": [0]}, "must be True, False, or a list"),
        *(
            ({"private_x": ["own"], "prox_x": one}, "one constraint on both")
            for one in (Ball(1), Simplex(), max)
        ),
        (
            {"private_x": ["own"], "dim_x": {"own": 0, "common": 3}, "prox_x": Ball(1)},
            "one constraint on both",
        ),
    ],
)
def test_a_problem_refuses(options, words):
    with pytest.raises(InputError, match=words):
        plain(**options)


def test_all_keys_are_the_whole_side():
    assert plain(private_x=["common", "own"], prox_x=Ball(1)).description()["private_x"] is True


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("odd_one", "words"),
    [
        ({"private_x": False}, "agree on what is private"),
        ({"private_x": ["common"]}, "agree on what is private"),
        ({"private_y": True}, "agree on what is private"),
        ({"dim_x": {"own": 2, "common": 4}}, "same shapes"),
        ({"dim_y": 2}, "dim_x and dim_y must be the same"),
        ({"prox_x": {"common": Box(0)}}, "same constraints"),
        ({"prox_x": {"common": lambda v, step: v.clip(0)}}, "same constraints"),
    ],
)
def test_ranks_that_disagree(comm, odd_one, words):
    with pytest.raises(InputError, match=words):
        solve(plain(**{"private_x": ["own"]} | (odd_one if comm.rank == comm.size - 1 else {})), comm=comm)


@pytest.mark.mpi
@pytest.mark.parametrize("method", [*sorted({*METHODS} - {"crdpsg", "cdpsvrg", "cdpssg", "tree-qn"}), Method])
def test_other_methods_refuse_them(comm, method):
    with pytest.raises(InputError, match="cannot keep any private"):
        solve(plain(private_x=["own"]), method, comm)


@pytest.mark.parametrize("size", [0, 3])
def test_check_gradient_covers_them(size):
    def problem(sign):
        def gradient(x, y, batch):
            return x + y, sign * x.sum(keepdims=True) - y

        return Problem(
            gradient, size, 1, private_x=True, objective=lambda x, y: x @ x / 2 + y * (x.sum() - y / 2)
        )

    check_gradient(problem(1))
    if size:
        with pytest.raises(InputError, match="grad_y gives the slope"):
            check_gradient(problem(-1))
    assert problem(1).flatten(np.ones(size), 2).size == size + 1


@pytest.mark.mpi
def test_a_study_refuses_them(comm, tmp_path):
    with World(comm) as world, pytest.raises(InputError, match="none of it may be private"):
        Runner(world, plain(private_x=["own"]), tmp_path, tmp_path / "running", {})
