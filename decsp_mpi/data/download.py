"""Fetching a named set. A file appears in the cache only once it is complete and has the right shape."""

from __future__ import annotations

import http.client
import os
import ssl
import time
import urllib.error
import urllib.request
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from decsp_mpi.data import limits
from decsp_mpi.data.catalog import NamedSet
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.data.formats.libsvm import LibsvmFile
from decsp_mpi.data.options import DataOptions
from decsp_mpi.data.row_labels import RowLabels
from decsp_mpi.errors import InputError

_SILENCE_SECONDS = 20
_PROGRESS_SECONDS = 2


def fetch(entry: NamedSet, published: Path, readable: Path, notify: Callable[[str], None]) -> None:
    """Make `readable`, from the published file or, if the user has put it there, from `published`."""
    try:
        readable.parent.mkdir(parents=True, exist_ok=True)
        with _scratch(readable) as received, _scratch(readable) as converted:
            source = published
            if not published.is_file():
                _download(entry, received, published, notify)
                source = received
            try:
                if readable != published:
                    notify(f"Converting {entry.file} to {readable}")
                    _convert_archive(source, converted)
                    source = converted
                _check_shape(source, entry)
            except (InputError, zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
                origin = published if published.is_file() else entry.url
                raise InputError(
                    f"{origin} is not the expected set of {entry.rows} rows and {entry.features} features; "
                    f"put a good copy of {entry.file} at {published}"
                ) from error
            with source.open("rb") as stream:
                os.fsync(stream.fileno())
            source.replace(readable)
    except OSError as error:
        raise InputError(
            f"the cache {readable.parent} cannot be written ({error.strerror}); "
            "set DECSP_DATA_DIR to another folder"
        ) from error


@contextmanager
def _scratch(beside: Path) -> Iterator[Path]:
    path = beside.with_name(f".{beside.name}.{uuid.uuid4().hex}.part")
    path.touch()
    try:
        yield path
    finally:
        path.unlink(missing_ok=True)


def _download(entry: NamedSet, target: Path, published: Path, notify: Callable[[str], None]) -> None:
    notify(f"Downloading {entry.url}")
    with target.open("wb") as output:
        for piece in _pieces(entry, published, notify):
            output.write(piece)


def _pieces(entry: NamedSet, published: Path, notify: Callable[[str], None]) -> Iterator[bytes]:
    try:
        with urllib.request.urlopen(entry.url, timeout=_SILENCE_SECONDS) as response:
            total, done, shown = int(response.headers.get("Content-Length") or 0), 0, time.monotonic()
            while piece := response.read(1 << 16):
                done += len(piece)
                if max(done, total) > limits.DOWNLOAD_BYTES:
                    raise ValueError(f"it is larger than {limits.DOWNLOAD_BYTES:,} bytes")
                yield piece
                if time.monotonic() - shown > _PROGRESS_SECONDS:
                    notify(f"{entry.file}: {done / 1e6:.1f}{f' of {total / 1e6:.1f}' if total else ''} MB")
                    shown = time.monotonic()
            if done < total:
                raise ValueError(f"it ended after {done:,} of {total:,} bytes")
            notify(f"{entry.file}: {done / 1e6:.1f} MB, complete")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(
            f"{entry.url} cannot be downloaded{_cause(error)}. Fetch it elsewhere, as with a browser, "
            f"and put it at {published}, or set DECSP_DATA_DIR to a folder that has it"
        ) from error


def _cause(error: Exception) -> str:
    reason = error.reason if isinstance(error, urllib.error.URLError) else error
    if not isinstance(reason, ssl.SSLCertVerificationError):
        return f" ({reason})"
    return (
        f", because Python could not verify the site's certificate ({reason.verify_message}). "
        "This Python may lack the root certificates, a proxy may use its own, or the site's may be too old "
        "for Python 3.13 and later, which are stricter than browsers. "
        "SSL_CERT_FILE can name a file of roots that you trust"
    )


def _convert_archive(archive_path: Path, target: Path) -> None:
    """A challenge archive has dense rows in *_train.data and labels in *_train.targets. Write LIBSVM."""
    with zipfile.ZipFile(archive_path) as archive, target.open("wb") as output:
        names = [name for name in archive.namelist() if not Path(name).name.startswith(".")]
        (rows,), (labels,) = (
            [n for n in names if n.endswith(end)] for end in ("_train.data", "_train.targets")
        )
        with archive.open(rows) as row_lines:
            filled = filter(bytes.strip, row_lines)
            for label, line in zip(archive.read(labels).split(), filled, strict=True):
                values = line.split()
                # The last feature is written even as 0, which keeps the width.
                entries = [
                    b"%d:%s" % pair
                    for pair in enumerate(values, 1)
                    if pair[1] != b"0" or pair[0] == len(values)
                ]
                output.write(b" ".join([label, *entries]) + b"\n")


def _check_shape(path: Path, entry: NamedSet) -> None:
    options = DataOptions()
    survey = LibsvmFile(DataFile(path), options).survey(RowLabels())
    if (survey.rows, survey.extent.layout(options)[0].width) != (entry.rows, entry.features):
        raise ValueError("another shape")
