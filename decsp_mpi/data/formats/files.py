"""A data file's bytes, from behind a zip or a compression, and the limits on what it unpacks to."""

from __future__ import annotations

import importlib
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import IO

from decsp_mpi.data import limits
from decsp_mpi.data.labels import quoted
from decsp_mpi.errors import InputError

ZIP = b"PK\x03\x04"
_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_NOT_DATA = re.compile(  # What systems and publishers put beside the data.
    r"(^|/)(__MACOSX/|\.(?!\.?/)|(read_?me|licen[cs]e|index|citation)(\.\w+)?$|thumbs\.db$)"
    r"|(/|[.-]names(\.txt)?|\.(md|pdf|docx?|html?|png|jpe?g|info))$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class DataFile:
    """The file at `path`, or one `member` of that zip."""

    path: Path
    member: str | None = None

    def __str__(self) -> str:
        return str(self.path) if self.member is None else f"{self.path} ({self.member!r})"

    @property
    def suffix(self) -> str:
        name = PurePosixPath(self.member or self.path.name).name.lower()
        return PurePosixPath(re.sub(r"\.(gz|bz2|xz)$", "", name)).suffix

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes, to be read from the start to the end."""
        with self.reading(), ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(self.path.open("rb"))
            if self.member is not None:
                archive = stack.enter_context(zipfile.ZipFile(stream))
                self.check_unpacked(archive.getinfo(self.member).file_size)
                stream = stack.enter_context(archive.open(self.member))
            head = stream.read(6)
            stream.seek(0)
            for magic, module in _COMPRESSIONS.items():
                if re.match(magic, head):
                    stream = stack.enter_context(importlib.import_module(module).open(stream))
            yield stream

    @contextmanager
    def open_anywhere(self) -> Iterator[IO[bytes]]:
        """The same for a reader that jumps about. Packed bytes are then held in memory."""
        with self.open() as stream:
            if isinstance(stream, io.BufferedReader):
                yield stream
                return
            whole = io.BytesIO()
            while piece := stream.read(1 << 20):
                self.check_unpacked(whole.tell() + whole.write(piece), whole=True)
            whole.seek(0)
            yield whole

    def head(self) -> bytes:
        with self.open() as stream:
            return stream.read(1024)

    def zipped_names(self) -> list[str]:
        with self.open_anywhere() as stream, zipfile.ZipFile(stream) as archive:
            return archive.namelist()

    def only_member(self, names: list[str]) -> DataFile:
        found = [name for name in names if not _NOT_DATA.search(name)]
        if len(found) != 1 or self.member is not None:
            raise InputError(
                f"{self} holds {quoted(found) or 'no data'}, but a zip must hold just one data file; "
                "unpack it, and give the file that you want"
            )
        return DataFile(self.path, found[0])

    def check_unpacked(self, size: int, whole: bool = False) -> None:
        """Refuse `size` bytes that this file unpacks to, or claims to. `whole` ones are held all at once."""
        most = max(limits.UNPACKED_BYTES, limits.UNPACKED_RATIO * self.path.stat().st_size)
        if size > most:
            raise InputError(
                f"{self} unpacks to more than {most:,} bytes, the limit for a file of its size; "
                "if it is sound, save it without compression"
            )
        if whole and size > limits.WHOLE_BYTES:
            raise InputError(
                f"{self} must be read whole, and unpacks to more than {limits.WHOLE_BYTES:,} bytes; "
                "unpack it, or save it as CSV, LIBSVM, or HDF5 with the rows in order"
            )

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Libraries answer a damaged file with exceptions of every class."""
        try:
            yield
        except InputError:
            raise
        except MemoryError:
            raise InputError(
                f"{self} needs more memory than there is; if it is sound, split it into a file for each node"
            ) from None
        except UnicodeError as error:
            raise InputError(
                f"{self}: the text does not decode ({error}); check the file, or its --encoding"
            ) from error
        except Exception as error:
            cause = "".join(filter(str.isprintable, str(error)[:200])) or type(error).__name__
            if isinstance(error, NotImplementedError):
                raise InputError(
                    f"{self} uses a feature that is not supported ({cause}); save it in a plainer form"
                ) from error
            raise InputError(f"{self} cannot be read ({cause}); copy or save it again") from error

    def library(self, name: str) -> ModuleType:
        """A module of the extra `tables`."""
        try:
            return importlib.import_module(name)
        except ImportError as error:
            raise InputError(
                f"reading {self} needs {name.partition('.')[0]} ({error}); "
                "run `pip install 'decsp_mpi[tables]'`, or save the table as CSV"
            ) from error
