"""The one place where files become text: encodings and line ends."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator

import numpy as np

from decsp_mpi.data import limits
from decsp_mpi.data.formats.files import DataFile
from decsp_mpi.errors import InputError

_CHUNK = 1 << 20
_BYTE_ORDER_MARKS = {  # UTF-32 comes first, because its little-endian mark begins with UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def text_chunks(file: DataFile, encoding: str | None, size: int = _CHUNK) -> Iterator[tuple[int, str]]:
    """(number of the first line, whole lines that each end in a newline), about `size` characters a time.

    Bytes that do not decode are kept as surrogates, since they do no harm in a comment: see `check_decoded`.
    """
    with file.open() as stream:
        head = stream.read(4)
        stream.seek(0)
        marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
        text = io.TextIOWrapper(stream, marked or encoding or "utf-8", errors="surrogateescape")
        line, done = 1, 0
        while chunk := text.read(size):
            if not chunk.endswith("\n"):
                begun = len(chunk) - chunk.rfind("\n") - 1
                rest = text.readline(limits.LINE_LENGTH + 1 - begun).removesuffix("\n")
                if begun + len(rest) > limits.LINE_LENGTH:
                    raise InputError(
                        f"{_place(file, line, chunk, len(chunk))}: the line is longer than "
                        f"{limits.LINE_LENGTH:,} characters; put each row on a line of its own"
                    )
                chunk = (chunk + rest).removesuffix("\x1a") + "\n"  # Ctrl-Z ends some DOS files.
            done += len(chunk)
            file.check_unpacked(done)
            if "\0" in chunk:
                raise InputError(
                    f"{_place(file, line, chunk, chunk.index(chr(0)))}: this is not text in {text.encoding}; "
                    "for UTF-16 without a byte-order mark, give --encoding utf-16-le or utf-16-be"
                )
            yield line, chunk.replace("\ufeff", "")  # Joined files have marks in the middle too.
            raw = np.frombuffer(chunk.encode(errors="surrogatepass"), np.uint8)
            line += int(np.count_nonzero(raw == ord("\n")))  # `str.count` takes six times as long.


def check_decoded(file: DataFile, line: int, text: str) -> None:
    """Refuse `text`, which starts at `line`, if any of its bytes did not decode."""
    if not text.isascii() and (bad := re.search("[\udc80-\udcff]", text)):
        raise InputError(
            f"{_place(file, line, text, bad.start())}: byte 0x{ord(bad[0]) & 0xFF:02x} is not valid in this "
            "encoding (UTF-8 by default); give the file's with --encoding, such as cp1252"
        )


def _place(file: DataFile, first_line: int, text: str, offset: int) -> str:
    return f"{file}, line {first_line + text.count(chr(10), 0, offset)}"
