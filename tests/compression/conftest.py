import pytest

from tests.compression.support import KINDS, seeded_codec


@pytest.fixture(params=KINDS)
def options(request):
    return KINDS[request.param]


@pytest.fixture
def twins(monkeypatch):
    """Builds the same codec in the compiled and in the NumPy back end."""

    def build(parts, make=seeded_codec, **options):
        codecs = []
        for backend in ("compiled", "numpy"):
            monkeypatch.setenv("DECSP_KERNELS", backend)
            codecs.append(make(parts, **options))
        return codecs

    return build
