"""A user's compressor: its framing, and the checker."""

import numpy as np
import pytest

from decsp_mpi.compression import Quantizer, RandomK, check_compressor, describe_codec
from decsp_mpi.errors import InputError
from tests.compression.support import Ternary, decoded, message_of, seeded_codec


class CoinFlip:
    """Sends 2v or nothing, so that its error is always v. It declares no delta."""

    def encode(self, vector, rng):
        vector *= 2
        return vector.tobytes() if rng.random() < 0.5 else b""

    def decode(self, message, size):
        return np.frombuffer(message) if message else np.zeros(size)


def ternary_but(**methods):
    return type("Faulty", (Ternary,), methods)()


def encoding(change):
    return ternary_but(encode=lambda self, vector, rng: Ternary.encode(self, *change(vector, rng)))


def decoding(change):
    return ternary_but(decode=lambda self, message, size: change(Ternary.decode(self, message, size)))


class ScaleInState(Ternary):
    def encode(self, vector, rng):
        message = super().encode(vector, rng)
        self.scale = message[:8]
        return message[8:]

    def decode(self, message, size):
        return super().decode(self.scale + message, size)


def test_each_part_travels_behind_its_length():
    vector = np.linspace(-1, 2, 205)
    rng = np.random.default_rng(0)
    x, y = Ternary().encode(vector[:200], rng), Ternary().encode(vector[200:], rng)
    assert message_of(seeded_codec((200, 5), compressor=Ternary()), vector) == b"\xd1\x01" + x + b"\x0e" + y


def test_empty_payloads_and_an_encoder_that_changes_its_argument():
    codec, vector, results = seeded_codec((1, 1), compressor=CoinFlip()), np.array([1.0, 3.0]), set()
    for _ in range(40):
        results.add(tuple(decoded(codec, message_of(codec, vector))))
    assert results == {(0, 0), (2, 0), (0, 6), (2, 6)}


def test_an_undeclared_delta_is_measured():
    facts = describe_codec((10, 3), compressor=CoinFlip())
    assert facts.delta == pytest.approx(1)
    assert not facts.delta_is_bound


def test_a_subclass_of_a_built_in_keeps_its_own_methods():
    class Negated(Quantizer):
        def decode(self, message, size):
            return -super().decode(message, size)

    codec = seeded_codec((2, 0), compressor=Negated())
    assert decoded(codec, message_of(codec, np.ones(2))).tolist() == [-1, -1]


@pytest.mark.parametrize("size", [1, 2, 64, 500])
@pytest.mark.parametrize(
    "compressor", [Ternary(), CoinFlip(), Quantizer(1), Quantizer("auto", "entropy", 7), RandomK(1)], ids=type
)
def test_sound_compressors_pass(compressor, size):
    check_compressor(compressor, size, seed=size, trials=300)


def test_the_report_gives_the_variance_and_the_bits():
    assert check_compressor(RandomK(16), 64) == pytest.approx((64 / 16 - 1, 8 * 17 * 8 / 64), rel=0.1)


@pytest.mark.parametrize(
    ("compressor", "words"),
    [
        (decoding(lambda values: 0.97 * values), "is biased"),
        (decoding(lambda values: values[::-1]), "is biased"),
        (encoding(lambda vector, rng: (vector * (abs(vector) >= np.median(abs(vector))), rng)), "is biased"),
        (encoding(lambda vector, rng: (vector * (abs(vector) > 1e-9), rng)), "biased: on .* scale 1e-12"),
        (decoding(lambda values: values[1:]), "wrong shape"),
        (decoding(lambda values: values + 0j), "real numbers"),
        (decoding(lambda values: values + 1e-30), "zero to zero"),
        (decoding(lambda values: np.where(abs(values) > 65504, np.inf, values)), "NaN or infinity"),
        (decoding(lambda values: 1 // 0), "raises ZeroDivisionError"),
        (encoding(lambda vector, rng, own=np.random.default_rng(0): (vector, own)), "not reproducible"),  # noqa: B008
        (ScaleInState(), "in two ways"),
        (ternary_but(encode=lambda self, vector, rng: vector), "return bytes"),
        (ternary_but(encode=lambda self, vector, rng: bytes(16 * 64 + 65)), "above the limit of 1088"),
        (ternary_but(max_bytes=lambda self, size: size), "above the limit of 64"),
        (ternary_but(delta=lambda self, size: 0.5), "above its declared delta"),
        (ternary_but(delta=lambda self, size: -1), r"delta\(64\) = -1"),
        (ternary_but(delta=3.0), "make it a method"),
    ],
)
def test_the_checker_names_the_fault(compressor, words):
    with pytest.raises(InputError, match=words):
        check_compressor(compressor)
