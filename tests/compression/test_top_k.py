import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import InputError, QuadraticGame, solve
from decsp_mpi.compression import names_built_in
from decsp_mpi.errors import MessageError
from tests.compression.support import decoded, message_of, seeded_codec


@pytest.mark.parametrize("seed", range(20))
def test_it_keeps_the_first_largest_and_its_error_is_orthogonal(backend, seed):
    rng = np.random.default_rng(seed)
    size, k = int(rng.integers(1, 600)), int(rng.integers(1, 40))
    vector = rng.choice([-1, 1], size) * rng.integers(1, 30, size) / 7  # with many ties
    codec = seeded_codec((size, 0), compressor=f"top-k:{k}")
    message = message_of(codec, vector)
    chosen = sorted(sorted(range(size), key=lambda i: (-abs(vector[i]), i))[:k])
    assert np.flatnonzero(codec.sent).tolist() == chosen
    assert_allclose(codec.sent[chosen], vector[chosen] * (vector @ vector) / np.sum(vector[chosen] ** 2))
    assert len(message) == len(chosen) * (9 if size <= 256 else 10)


def test_the_bytes_of_the_manual(backend):
    message = message_of(seeded_codec((3, 0), compressor="top-k:1"), np.array([1.0, -2.0, 1.0]))
    assert message == bytes.fromhex("01 00000000000008c0")


@pytest.mark.parametrize("indices", [(1, 1), (2, 1), (0, 3)])
def test_impossible_indices_are_rejected(backend, indices):
    message = b"".join(bytes([index]) + np.ones(1, "<f8").tobytes() for index in indices)
    with pytest.raises(MessageError, match="index"):
        decoded(seeded_codec((3, 0), compressor="top-k:2"), message)


def test_names():
    assert [names_built_in(name) for name in ("top-k:3", "random-k", "top-kit:Mine")] == [True, True, False]


@pytest.mark.mpi
@pytest.mark.parametrize("steps", ["auto", "plain"])
@pytest.mark.parametrize("k", [0.5, 2])
def test_runs_converge(comm, steps, k):
    problem = QuadraticGame(comm.rank, comm.size, condition=100)
    result = solve(problem, compressor=f"top-k:{k}", steps=steps, topology="ring")
    assert result.converged
    assert np.linalg.norm(result.z - problem.solution) < 1e-5 * np.linalg.norm(problem.solution)
    assert "no guarantee" in result.config["setup"]["codec"]["label"]


@pytest.mark.mpi
def test_the_guaranteed_steps_refuse_it(comm):
    with pytest.raises(InputError, match="--steps auto"):
        solve(QuadraticGame(comm.rank, comm.size), compressor="top-k:2", steps="theory")
