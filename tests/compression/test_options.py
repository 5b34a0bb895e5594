import math

import numpy as np
import pytest

from decsp_mpi.compression import Quantizer, RandomK, describe_codec
from decsp_mpi.errors import InputError
from tests.compression.support import Ternary, message_of, seeded_codec


@pytest.mark.parametrize(
    ("given", "delta", "assumed_bits"),
    [
        ({}, 64 / 4**4, 5),
        ({"bits": "2.5"}, 64 / 4**2.5, 3.5),
        ({"bits": "auto"}, 1 / 4, (16 * 4 + 64 * 5) / 80),
        ({"bits": "auto", "block": 4}, 1 / 4, 3),
        ({"bits": 1, "block": 32}, 32 / 4, 2),
        ({"bits": 1, "block": 1000}, 64 / 4, 2),
        ({"bits": "none"}, 0, 32),
        ({"bits": "float32"}, 0, 32),
        ({"compressor": "random-k:32"}, 64 / 32 - 1, math.nan),
        ({"compressor": "random-k:0.25"}, 3, math.nan),
        ({"compressor": "random-k:0.001"}, 63, math.nan),
        ({"compressor": Ternary()}, 8, math.nan),
    ],
)
def test_facts(given, delta, assumed_bits):
    facts = describe_codec((16, 64), **given)
    assert (facts.delta, facts.assumed_bits) == pytest.approx((delta, assumed_bits), nan_ok=True)
    assert facts.delta_is_bound


def test_label():
    assert describe_codec((5, 5)).label == "4-bit quantizer, fixed coding"


@pytest.mark.parametrize(
    ("given", "words"),
    [
        *[({"bits": bits}, "--bits is") for bits in (0, 0.9, 33, math.nan, "many", None, True)],
        *[({"block": block}, "--block is") for block in (0, -3, 2.5, math.inf, "8")],
        *[({"compressor": f"random-k:{k}"}, "random-k:K") for k in ("", "0", "-1", "1.5", "nan", "inf", "k")],
        ({"compressor": "top-k:0"}, "top-k:K has"),
        ({"compressor": "best-k:3"}, "--compressor is"),
        ({"compressor": object()}, "no method encode"),
        ({"compressor": Ternary}, "is a class"),
        ({"coding": "zip"}, "--coding is"),
        ({"bits": "none", "coding": "entropy"}, "--coding .* --bits none"),
        ({"bits": "float32", "block": 8}, "--block .* --bits float32"),
        ({"bits": 2, "compressor": "random-k:3"}, "--bits .* --compressor"),
        ({"coding": "entropy", "compressor": Ternary()}, "--coding .* --compressor"),
    ],
)
def test_bad_options_name_their_flag(given, words):
    for build in (seeded_codec, describe_codec):
        with pytest.raises(InputError, match=words):
            build((8, 8), **given)


@pytest.mark.parametrize("parts", [(0, 3), (3, -1)])
def test_bad_lengths(parts):
    with pytest.raises(InputError, match="lengths"):
        seeded_codec(parts)


@pytest.mark.parametrize(
    ("compressor", "given"),
    [
        (Quantizer(3, coding="entropy", block=9), {"bits": 3, "coding": "entropy", "block": 9}),
        (RandomK(0.5), {"compressor": "random-k:0.5"}),
    ],
)
def test_built_in_compressors_match_their_options(backend, compressor, given):
    vector = np.linspace(-1, 2, 30)
    codec = seeded_codec((30, 0), **given)
    message = message_of(codec, vector)
    assert message_of(seeded_codec((30, 0), compressor=compressor), vector) == message
    assert compressor.encode(vector, np.random.default_rng(0)) == message
    np.testing.assert_array_equal(compressor.decode(message, 30), codec.sent)
