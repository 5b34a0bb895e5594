"""Public data sets that `--data` knows by name, and the cache that holds them."""

from __future__ import annotations

import os
from collections.abc import Callable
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


def cached_file(name: str, notify: Callable[[str], None]) -> Path:
    """The readable file of a named set, downloaded first if the cache lacks it."""
    entry, folder = NAMED_SETS[name], cache_folder()
    published = folder / entry.file
    is_archive = published.suffix == ".zip"
    readable = folder / f"{name}.svm" if is_archive else published
    for candidate in (readable, readable.with_name(readable.name.removesuffix(".bz2"))):
        if os.path.isfile(candidate):
            return candidate

    from decsp_mpi.data.download import fetch

    fetch(entry, published, readable, notify)
    return readable
