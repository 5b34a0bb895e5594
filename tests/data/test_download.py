import bz2
import io
import shutil
import socket
import ssl
import subprocess
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from decsp_mpi.data.catalog import NAMED_SETS, NamedSet
from decsp_mpi.errors import InputError
from tests.data.reading import read

TEXT = b"1 1:1\n-1 2:3\n"
ROWS = [[1, 0, 0], [0, 3, 0]]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DECSP_DATA_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setitem(NAMED_SETS, "tiny", NamedSet("tiny.bz2", 2, 2))
    monkeypatch.setitem(NAMED_SETS, "zipped", NamedSet("zipped.zip", 2, 3))
    return tmp_path / "cache"


@pytest.fixture
def site(cache, monkeypatch):
    state = SimpleNamespace(files={}, requests=[], withheld=0)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests.append(self.path)
            if self.path not in state.files:
                return self.send_error(404)
            self.send_response(200)
            self.send_header("Content-Length", str(len(state.files[self.path]) + state.withheld))
            self.end_headers()
            self.wfile.write(state.files[self.path])

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        monkeypatch.setenv("DECSP_DATA_URL", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield state
        server.shutdown()


def challenge_archive():
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("set/zipped_train.data", "1 0 0 \r\n0 3 0 \r\n")
        archive.writestr("set/zipped_train.targets", "1\r\n-1\r\n")
    return buffer.getvalue()


def test_downloads_once(site, cache):
    site.files["/tiny.bz2"] = bz2.compress(TEXT)
    first, second = read("tiny"), read("tiny")
    assert first.rows.tolist() == second.rows.tolist() == [[1, 0], [0, 3]]
    assert "complete" in first.progress[-1] and not second.progress
    assert site.requests == ["/tiny.bz2"] and [path.name for path in cache.iterdir()] == ["tiny.bz2"]


def test_archive_is_converted(site):
    site.files["/zipped.zip"] = challenge_archive()
    data = read("zipped")
    assert (data.rows.tolist(), data.labels) == (ROWS, [1, -1])


@pytest.mark.parametrize(
    ("content", "withheld", "cause"),
    [
        (None, 0, "Not Found"),
        (TEXT, 5, "ended after 13 of 18"),
        (TEXT, 1 << 31, "larger than"),
        (b"<html>Please sign in</html>", 0, "not the expected set"),
        (TEXT + TEXT, 0, "not the expected set"),
    ],
)
def test_bad_download_leaves_nothing(site, cache, content, withheld, cause):
    site.files, site.withheld = {"/tiny.bz2": content} if content else {}, withheld
    with pytest.raises(InputError, match=cause):
        read("tiny")
    assert not list(cache.iterdir())


def test_certificate_failure_explains_itself(cache, tmp_path, monkeypatch):
    if not shutil.which("openssl"):
        pytest.skip("it takes openssl to make a certificate")
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=localhost"
    subprocess.run([*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    with HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        monkeypatch.setenv("DECSP_DATA_URL", f"https://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.handle_request, daemon=True).start()
        with pytest.raises(InputError, match=r"could not verify.*self.signed.*SSL_CERT_FILE") as refusal:
            read("tiny")
    assert f"put it at {cache / 'tiny.bz2'}" in str(refusal.value) and not list(cache.iterdir())


def test_offline_message_says_where_the_file_goes(cache, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("DECSP_DATA_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(InputError) as refusal:
            read("zipped")
        assert f"put it at {cache / 'zipped.zip'}" in str(refusal.value)
        (cache / "zipped.zip").write_bytes(challenge_archive())
        assert read("zipped").rows.tolist() == ROWS
