"""Decoders on damaged messages. DECSP_FUZZ_ROUNDS lengthens the fuzzing, as for a run under a sanitizer."""

import os

import numpy as np
import pytest

from decsp_mpi.errors import MessageError
from tests.compression.support import awkward_vectors, decoded, message_of, seeded_codec

pytestmark = pytest.mark.filterwarnings("error")

ROUNDS = int(os.environ.get("DECSP_FUZZ_ROUNDS", "4"))


def outcome(codec, message):
    try:
        return decoded(codec, message).tobytes()
    except MessageError:
        return None


def flipped(message, bit):
    return (int.from_bytes(message, "little") ^ 1 << bit).to_bytes(len(message), "little")


def damaged(message, rng):
    cut = int(rng.integers(len(message)))
    yield flipped(message, int(rng.integers(8 * len(message))))
    yield message[:cut] + rng.bytes(len(message) - cut)
    yield message[:cut] + message[cut + 1 :]
    yield message[:cut] + b"\xff" * (len(message) - cut)
    yield message[:cut] + bytes(len(message) - cut)
    yield rng.bytes(int(rng.integers(2 * len(message))))


def test_every_shortened_or_lengthened_message_is_rejected(backend, options):
    codec = seeded_codec((13, 6), **options)
    for vector in awkward_vectors(19, np.random.default_rng(0)):
        message = message_of(codec, vector)
        prefixes = [message[:length] for length in range(len(message))]
        for wrong in [*prefixes, message + b"\0", message + b"\xff", message + bytes(9), 2 * message]:
            assert outcome(codec, wrong) is None


def test_back_ends_agree_on_fuzzed_messages(twins, options):
    rng = np.random.default_rng(1)
    for _ in range(ROUNDS):
        parts = int(rng.integers(1, 70)), int(rng.integers(20))
        widths = {"bits": int(rng.integers(1, 33))} if "block" in options else {}
        compiled, fallback = twins(parts, **{**options, **widths})
        for vector in awkward_vectors(sum(parts), rng):
            for message in damaged(message_of(compiled, vector), rng):
                with np.errstate(over="ignore", invalid="ignore"):  # for the user's decode
                    assert outcome(compiled, message) == outcome(fallback, message)


@pytest.mark.parametrize(
    "message",
    [
        "0000f841 3a00",  # level 5 of 4
        "0000f841 1800",  # a negative zero
        "0000f841 3810",  # a padding bit
        "0000f441 3800",  # a mantissa without its leading bit
        "0000e8ff 3800",  # a step beyond float64
        "0000d881 3800",  # a finite step whose top level is not
        "00000000 3800",  # levels without a step
        "ffffffff 3800",  # levels in a block marked as NaN
    ],
)
def test_impossible_contents_are_rejected(backend, message):
    assert outcome(seeded_codec((3, 0), bits=3), bytes.fromhex(message)) is None
    assert outcome(seeded_codec((3, 0), bits=3, coding="entropy"), bytes.fromhex("ff" + message)) is None


def test_entropy_coding_rejects_most_flipped_bits():
    codec = seeded_codec((122, 122), coding="entropy")
    message = message_of(codec, np.random.default_rng(2).laplace(size=244))
    rejected = [outcome(codec, flipped(message, bit)) is None for bit in range(8 * len(message))]
    assert np.mean(rejected) > 0.9


def test_disagreement_rejects_a_wrong_length(backend, options):
    codec = seeded_codec((13, 6), **options)
    length = codec.encode(np.ones(19))
    inbox = np.stack([codec.outbox] * 2)
    for wrong in (-1, 0, length - 1, codec.capacity + 1):
        with pytest.raises(MessageError):
            codec.disagreement(inbox, [length, wrong], np.ones(2), np.empty(19))
