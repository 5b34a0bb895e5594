"""Public data sets that `--data` knows by name, and the cache that holds them."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

_LIBSVM_SITE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary"


@dataclass(frozen=True)
class NamedSet:
    """A published file. `rows` and `features` are the shape that a download must have."""

    file: str
    rows: int
    features: int
    site: str = _LIBSVM_SITE

    @property
    def url(self) -> str:
        return f"{(os.environ.get('DECSP_DATA_URL') or self.site).rstrip('/')}/{self.file}"


NAMED_SETS = {
    "a4a": NamedSet("a4a", 4781, 122),
    "a9a": NamedSet("a9a", 32561, 123),
    "w8a": NamedSet("w8a", 49749, 300),
    "phishing": NamedSet("phishing", 11055, 68),
    "ijcnn1": NamedSet("ijcnn1.bz2", 49990, 22),
    "rcv1": NamedSet("rcv1_train.binary.bz2", 20242, 47236),
    "sido0": NamedSet("sido0_text.zip", 12678, 4932, "http://www.causality.inf.ethz.ch/data"),
}


def cache_folder() -> Path:
    user_cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(os.environ.get("DECSP_DATA_DIR") or os.path.join(user_cache, "decsp_mpi")))


def cached_file(name: str) -> tuple[Path, Path]:
    """Where a named set's published file goes, and the readable file, which may not exist yet."""
    published = cache_folder() / NAMED_SETS[name].file
    readable = published.with_name(f"{name}.svm") if published.suffix == ".zip" else published
    unpacked = readable.with_name(readable.name.removesuffix(".bz2"))
    return published, unpacked if os.path.isfile(unpacked) and not os.path.isfile(readable) else readable
