"""Entropy coding changes the length of a message and nothing else."""

import numpy as np
import pytest

from decsp_mpi.compression import make_codec
from tests.compression.support import awkward_vectors, decoded, message_of, seeded_codec

SHAPES = {
    "laplace": lambda rng, size: rng.laplace(size=size),
    "heavy-tailed": lambda rng, size: rng.standard_t(3, size),
    "uneven": lambda rng, size: rng.standard_normal(size) * rng.random(size),
    "positive": lambda rng, size: np.abs(rng.standard_normal(size)),
    "half-zero": lambda rng, size: rng.uniform(-1, 1, size) * (rng.random(size) < 0.45),
}


def entropy_and_cost(shape, size, bits, messages):
    """Of the signed levels and of the messages, in bits a coordinate."""
    rng = np.random.default_rng(0)
    codec = seeded_codec((size, size), 1, bits=bits, coding="entropy")
    levels, length = [], 0
    for _ in range(messages):
        parts = shape(rng, (2, size))
        length += codec.encode(parts.ravel())
        peaks = np.abs(parts).max(axis=1, keepdims=True)
        levels.append(np.rint(codec.sent.reshape(2, size) / peaks * 2 ** (bits - 1)))
    shares = np.unique(levels, return_counts=True)[1] / np.size(levels)
    return -shares @ np.log2(shares), 8 * length / np.size(levels)


@pytest.mark.parametrize("block", [None, 1, 16])
@pytest.mark.parametrize("bits", [1, 2, 4, "auto", 9, 32])
def test_same_values_and_draws_as_fixed_in_at_most_one_more_byte(backend, bits, block):
    rngs = [np.random.default_rng(2) for _ in range(2)]
    fixed = make_codec((70, 3), rngs[0], bits=bits, block=block)
    entropy = make_codec((70, 3), rngs[1], bits=bits, block=block, coding="entropy")
    receiver = seeded_codec((70, 3), bits=bits, block=block, coding="entropy")
    for vector in awkward_vectors(73, np.random.default_rng(3)):
        message = message_of(entropy, vector)
        assert len(message) <= fixed.encode(vector) + 1
        assert decoded(receiver, message).tobytes() == fixed.sent.tobytes()
        assert rngs[0].bit_generator.state == rngs[1].bit_generator.state


@pytest.mark.parametrize("shape", SHAPES)
def test_short_four_bit_messages_cost_at_most_3_8_bits(shape):
    entropy, cost = entropy_and_cost(SHAPES[shape], 122, 4, 200)
    assert 2.4 <= entropy <= 3.2
    assert cost <= 3.8


@pytest.mark.parametrize("bits", [1, 2, 4])
@pytest.mark.parametrize("shape", SHAPES)
def test_short_messages_add_at_most_16_bytes_to_the_entropy(shape, bits):
    entropy, cost = entropy_and_cost(SHAPES[shape], 122, bits, 200)
    assert cost <= entropy + 16 * 8 / 244


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_long_messages_come_within_one_percent_of_the_entropy(bits):
    entropy, cost = entropy_and_cost(SHAPES["laplace"], 50_000, bits, 1)
    assert cost <= 1.01 * entropy


@pytest.mark.parametrize("density", [3e-4, 1e-2])
def test_wide_sparse_vectors_cost_their_entropy_and_a_header(twins, density):
    def sparse(rng, size):
        return rng.standard_normal(size) * (rng.random(size) < density)

    entropy, cost = entropy_and_cost(sparse, 60_000, 4, 1)
    assert cost <= 1.01 * entropy + 20 * 8 / 120_000
    compiled, fallback = twins((60_000, 0), coding="entropy")
    message = message_of(compiled, sparse(np.random.default_rng(4), 60_000))
    assert (
        decoded(compiled, message).tobytes()
        == decoded(fallback, message).tobytes()
        == compiled.sent.tobytes()
    )


def test_an_incompressible_vector_travels_in_fixed_form(backend):
    vector = np.array([-3.0])
    fixed = message_of(seeded_codec((1, 0)), vector)
    assert message_of(seeded_codec((1, 0), coding="entropy"), vector) == b"\xff" + fixed
