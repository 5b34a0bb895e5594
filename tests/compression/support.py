import numpy as np

from decsp_mpi.compression import make_codec


class Ternary:
    """A user's compressor: each coordinate becomes 0 or plus or minus the peak."""

    def encode(self, vector, rng):
        peak = np.abs(vector).max()
        kept = rng.random(vector.size) * peak < np.abs(vector)
        return peak.tobytes() + (np.sign(vector) * kept).astype(np.int8).tobytes()

    def decode(self, message, size):
        return np.frombuffer(message[:8])[0] * np.frombuffer(message[8:], np.int8)

    def delta(self, size):
        return size**0.5


# One of each kind of message.
KINDS = {
    "fixed": {},
    "wide-fixed": {"bits": 17.5, "block": 5},
    "entropy": {"coding": "entropy"},
    "wide-entropy": {"coding": "entropy", "bits": 12, "block": 16},
    "float64": {"bits": "none"},
    "float32": {"bits": "float32"},
    "random-k": {"compressor": "random-k:0.3"},
    "top-k": {"compressor": "top-k:0.3"},
    "custom": {"compressor": Ternary()},
}


def seeded_codec(parts, seed=0, **options):
    return make_codec(parts, np.random.default_rng(seed), **options)


def message_of(codec, vector):
    return codec.outbox[: codec.encode(vector)].tobytes()


def decoded(codec, message):
    out = np.full(codec.sent.size, 7.0)
    # A copy of its own, so that a sanitizer sees a read past either end.
    codec.decode(np.frombuffer(message, np.uint8).copy(), out)
    return out


def samples(codec, vector, count):
    rows = np.empty((count, vector.size))
    for row in rows:
        codec.encode(vector)
        row[:] = codec.sent
    return rows


def awkward_vectors(size, rng):
    gaussian = rng.standard_normal(size)
    yield gaussian
    yield np.abs(gaussian)
    yield np.sign(gaussian)
    yield gaussian * (rng.random(size) < 0.1)
    yield gaussian * 10.0 ** rng.integers(-320, 300, size)
    yield np.sign(gaussian) * np.finfo(float).max
    for scale in (0.0, 3e-323, 1e-310, 1e-300, 1e300):
        yield scale * gaussian
    for intruder in (np.nan, -np.inf):
        yield np.where(np.arange(size) == rng.integers(size), intruder, gaussian)
