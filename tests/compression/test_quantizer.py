"""The quantizer against its formula."""

import math
from fractions import Fraction

import numpy as np
import pytest

from decsp_mpi.compression import describe_codec, measured_variance
from tests.compression.support import decoded, message_of, samples, seeded_codec

pytestmark = pytest.mark.usefixtures("backend")

COPIES = 20_000


def intervals_of(bits, size):
    return math.sqrt(size) if bits == "auto" else 2 ** (bits - 1)


def repeated_errors(vector, scale=1.0, **options):
    """Errors of many independent quantizations, as the blocks of one long vector."""
    codec = seeded_codec((COPIES * vector.size, 0), block=vector.size, **options)
    codec.encode(np.tile(vector * scale, COPIES))
    return (codec.sent.reshape(COPIES, -1) - vector * scale) / scale


@pytest.mark.parametrize("scale", [1.0, 1e-300, 1e300])
@pytest.mark.parametrize("bits", [1, 1.5, 2, 4, "auto", 8, 16, 23.7, 32])
def test_unbiased_within_the_variance_bound(bits, scale):
    vector = np.random.default_rng(1).standard_normal(12)
    errors = repeated_errors(vector, scale, bits=bits)
    step = np.abs(vector).max() / intervals_of(bits, vector.size)
    assert np.abs(errors.mean(axis=0)).max() < 5 * (step / 2) / math.sqrt(COPIES)
    assert np.abs(errors).max() < 1.00001 * step
    delta = describe_codec((vector.size, 0), bits=bits).delta
    assert np.square(errors).sum(axis=1).mean() <= delta * (vector @ vector)


@pytest.mark.parametrize("bits", [1, 4, 32])
def test_subnormal_vectors_are_unbiased(bits):
    units = np.array([1001.0, -333, 1, 0, 700, -2])
    errors = repeated_errors(units, 5e-324, bits=bits)
    step = math.ceil(1001 / 2 ** (bits - 1))
    assert np.abs(errors).max() < step
    assert np.abs(errors.mean(axis=0)).max() < 5 * (step / 2) / math.sqrt(COPIES)


def test_coordinates_round_independently_with_the_formulas_variance():
    vector = np.array([8, 0.5, -2.25, 7.9, -0.1])
    fractions = np.abs(vector) % 1
    covariance = np.cov(repeated_errors(vector, bits=4).T)
    np.testing.assert_allclose(covariance, np.diag(fractions * (1 - fractions)), atol=0.01)


@pytest.mark.parametrize("bits", [1, 3, 8])
def test_equals_the_formula_on_the_same_draws(bits):
    vector = np.random.default_rng(2).uniform(-1, 1, 301)
    vector[17] = -1
    words = np.random.default_rng(3).bit_generator.random_raw(151)
    uniform = (words.astype("<u8").view("<i4")[:301] + 0.5) / 2**32 + 0.5
    intervals = 2 ** (bits - 1)
    expected = np.sign(vector) * np.floor(intervals * np.abs(vector) + uniform) / intervals
    np.testing.assert_array_equal(samples(seeded_codec((301, 0), 3, bits=bits), vector, 1)[0], expected)


def test_parts_and_blocks_have_their_own_scales():
    scales = np.repeat([1e9, 1e-9, 0, 1, 1e-200, 1e100], [4, 4, 4, 1, 4, 3])
    vector = scales * np.random.default_rng(4).uniform(0.5, 1, 20)
    errors = samples(seeded_codec((13, 7), block=4), vector, 20) - vector
    assert (np.abs(errors) <= scales / 8).all()


def read_as_documented(message, parts, top, block):
    """A slow reader of fixed coding, in exact arithmetic."""
    values, width = [], top.bit_length() + 1
    for size in parts:
        blocks, packed = -(-size // block), -(-size * width // 8)
        words = [int.from_bytes(message[4 * k : 4 * k + 4], "little") for k in range(blocks)]
        stream = int.from_bytes(message[4 * blocks : 4 * blocks + packed], "little")
        message = message[4 * blocks + packed :]
        for index in range(size):
            exponent, mantissa = divmod(words[index // block], 2**20)
            level, sign = divmod((stream >> index * width) % 2**width, 2)
            values.append((-1) ** sign * level * mantissa * Fraction(2) ** (exponent - 1074))
    assert not message
    return values


@pytest.mark.parametrize("bits", [*range(1, 33), 2.6])
def test_fixed_coding_follows_the_documented_format(bits):
    vector = np.random.default_rng(5).standard_normal(78)
    codec = seeded_codec((67, 11), bits=bits, block=30)
    values = read_as_documented(message_of(codec, vector), (67, 11), math.ceil(2 ** (bits - 1)), 30)
    assert values == [Fraction(value) for value in codec.sent]


def test_the_documented_example():
    codec = seeded_codec((3, 0), bits=3)
    assert message_of(codec, np.array([4.0, -1, 0])) == bytes.fromhex("0000f841 3800")
    assert decoded(codec, bytes.fromhex("0000f841 3800")).tolist() == [4, -1, 0]


def test_four_bits_cost_five_a_coordinate_and_two_steps():
    assert len(message_of(seeded_codec((122, 122)), np.ones(244))) == 2 * (4 + math.ceil(122 * 5 / 8)) <= 170


def test_measured_variance_is_that_of_each_part():
    # At b = 1, each half of the peak has an error of exactly one half.
    probe = np.array([1, 0.5, -0.5, 0.5, 2, -1])
    probes = [probe, 2.0**900 * probe, 2.0**-900 * probe, 0 * probe, np.nan * probe]
    assert measured_variance(seeded_codec((4, 2), bits=1), (4, 2), probes) == pytest.approx((3 / 7, 1 / 5))
    assert measured_variance(seeded_codec((4, 0), bits=1), (4, 0), [probe[:4]]) == pytest.approx((3 / 7, 0))
