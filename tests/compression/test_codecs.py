"""What every codec promises, in both back ends."""

import itertools

import numpy as np
import pytest

from decsp_mpi.compression import make_codec
from tests.compression.support import awkward_vectors, decoded, message_of, samples, seeded_codec

pytestmark = pytest.mark.filterwarnings("error")


def assert_twins_agree(codecs, rng):
    for vector in awkward_vectors(codecs[0].sent.size, rng):
        before = vector.tobytes()
        first, second = (message_of(codec, vector) for codec in codecs)
        assert first == second
        results = [codec.sent for codec in codecs] + [decoded(codec, first) for codec in codecs]
        assert len({result.tobytes() for result in results}) == 1
        assert vector.tobytes() == before


@pytest.mark.parametrize("parts", [(1, 0), (1, 1), (8, 0), (1, 33), (122, 122), (1001, 64)])
def test_back_ends_send_the_same_bytes_and_decode_what_was_sent(twins, options, parts):
    assert_twins_agree(twins(parts, **options), np.random.default_rng(0))


@pytest.mark.parametrize("coding", ["fixed", "entropy"])
@pytest.mark.parametrize("bits", [*range(1, 33), 1.01, 4.3, 31.9, "auto"])
def test_back_ends_agree_at_every_width(twins, bits, coding):
    rng = np.random.default_rng(1)
    for block in (None, 1, 23):
        parts = tuple(rng.integers(1, 90, 2))
        assert_twins_agree(twins(parts, bits=bits, coding=coding, block=block), rng)


@pytest.mark.parametrize("kind", [np.random.PCG64, np.random.MT19937, np.random.Philox, np.random.SFC64])
def test_back_ends_leave_the_generator_alike(twins, options, kind):
    def run(parts):
        rng = np.random.Generator(kind(2))
        rng.random(dtype=np.float32)  # may leave half a word buffered
        message = message_of(make_codec(parts, rng, **options), np.linspace(-1, 2, 131))
        return message, rng.random(5, dtype=np.float32).tolist()

    compiled, fallback = twins((100, 31), make=run)
    assert compiled == fallback


def test_restoring_the_generator_repeats_the_messages(backend, options):
    rng = np.random.default_rng(3)
    codec = make_codec((20, 7), rng, **options)
    outbox, sent = codec.outbox, codec.sent
    vectors = np.random.default_rng(4).standard_normal((4, 27))
    codec.encode(vectors[0])
    state = rng.bit_generator.state
    first = [message_of(codec, vector) for vector in vectors]
    rng.bit_generator.state = state
    assert [message_of(codec, vector) for vector in vectors] == first
    assert codec.outbox is outbox and codec.sent is sent and outbox.size == codec.capacity


@pytest.mark.parametrize("neighbours", [0, 1, 4])
def test_disagreement_is_the_weighted_sum_of_differences(backend, options, neighbours):
    rng = np.random.default_rng(5)
    mine, theirs = (seeded_codec((37, 20), seed, **options) for seed in (6, 7))
    mine.encode(rng.standard_normal(57))
    inbox = rng.integers(256, size=(neighbours, mine.capacity), dtype=np.uint8)
    weights, lengths, expected = rng.random(neighbours), [], np.zeros(57)
    for row, weight in zip(inbox, weights, strict=True):
        lengths.append(theirs.encode(rng.standard_normal(57)))
        row[: lengths[-1]] = theirs.outbox[: lengths[-1]]
        expected += weight * (mine.sent - theirs.sent)
    out = np.full(57, np.nan)
    mine.disagreement(inbox, lengths, weights, out)
    assert out.tobytes() == expected.tobytes()


@pytest.mark.parametrize("scale", [0.0, 5e-324, 1e-300, 1e300])
def test_extreme_vectors_stay_finite_and_keep_their_zeros(backend, options, scale):
    vector = scale * np.arange(-10, 10)
    results = samples(seeded_codec((15, 5), **options), vector, 5)
    assert np.isfinite(results).all()
    assert not results[:, vector == 0].any()


@pytest.mark.parametrize("intruder", [np.nan, np.inf, -np.inf])
def test_a_non_finite_coordinate_arrives_as_nan_and_spares_the_other_part(backend, options, intruder):
    codec = seeded_codec((9, 9), **options)
    for position in (0, 8, 9, 17):
        vector = np.ones(18)
        vector[position] = intruder
        result = decoded(codec, message_of(codec, vector))
        assert np.isnan(result[position])
        assert np.isfinite(result.reshape(2, 9)[1 - position // 9]).all()


def test_a_vector_of_the_wrong_length_is_refused(backend, options):
    with pytest.raises(ValueError, match="needs 7 entries"):
        seeded_codec((4, 3), **options).encode(np.ones(6))


@pytest.mark.parametrize(("bits", "layout"), [("none", "<f8"), ("float32", "<f4")])
def test_raw_messages_are_plain_floats(backend, bits, layout):
    vector = np.random.default_rng(8).standard_normal(19)
    assert message_of(seeded_codec((10, 9), bits=bits), vector) == vector.astype(layout).tobytes()


def test_random_k_keeps_a_uniform_subset_of_each_part(backend):
    vector, trials = np.arange(1.0, 9), 3000
    results = samples(seeded_codec((5, 3), compressor="random-k:2"), vector, trials)
    kept = results != 0
    np.testing.assert_allclose(results, kept * vector * np.repeat([5 / 2, 3 / 2], [5, 3]))
    subsets, counts = np.unique(kept, axis=0, return_counts=True)
    expected = set(
        itertools.product(itertools.combinations(range(5), 2), itertools.combinations((5, 6, 7), 2))
    )
    assert {tuple(np.flatnonzero(row)) for row in subsets} == {x + y for x, y in expected}
    # Chi-squared with 29 degrees of freedom exceeds 70 once in 30,000 seeds.
    assert np.square(counts - trials / 30).sum() / (trials / 30) < 70


def test_random_k_chooses_by_the_published_splitmix64(backend):
    # From the seed 0, its first output is 0xE220A8397B1DCDAF.
    result = decoded(seeded_codec((1000, 0), compressor="random-k:1"), bytes(8) + np.ones(1, "<f8").tobytes())
    assert np.flatnonzero(result).tolist() == [0xE220A8397B1DCDAF % 1000]
