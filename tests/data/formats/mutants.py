"""python -m tests.data.formats.mutants FOLDER FORMAT=COUNT...: read damaged files, under caps.

Anything but rows or an `InputError` ends the process. It prints how often each format gave each.
"""

import faulthandler
import io
import json
import resource
import sys
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np

from decsp_mpi.data.matrix import arrays_of
from decsp_mpi.errors import InputError
from tests.data.reading import read_blocks
from tests.data.tables import WRITERS, pick, random_table

MEMORY, SECONDS = 4 << 30, 30
INSERTS = [b"\0", b'"', b"\n", b",", b"\xff\xff\xff\x7f", b"1e999", b"-", b"9" * 30, b"{", b"\xc3", b":"]


def mutated(rng, content):
    content = bytearray(content)
    for _ in range(pick(rng, [1, 1, 2, 8])):
        at = int(rng.integers(min(len(content), pick(rng, [300, len(content)])) + 1))
        insert, span = pick(rng, INSERTS), int(rng.integers(1, 40))
        stop, new = pick(
            rng,
            [
                (len(content), b""),
                (at + 1, rng.bytes(1)),
                (at + 1, rng.bytes(1)),
                (at + len(insert), insert),
                (at, insert),
                (at + span, b""),
            ],
        )
        content[at:stop] = new
    return content


def damage(rng, path, content):
    """Mostly inside a zip, since its checksums would catch nearly all damage outside."""
    if not content.startswith(b"PK") or rng.random() < 0.3:
        return path.write_bytes(mutated(rng, content))
    with zipfile.ZipFile(io.BytesIO(content)) as sound, zipfile.ZipFile(path, "w") as damaged:
        victim = pick(rng, sound.namelist())
        for name in sound.namelist():
            damaged.writestr(name, mutated(rng, sound.read(name)) if name == victim else sound.read(name))


def outcomes(name, count, folder):
    write, texts = WRITERS[name]
    for seed in range(count):
        rng = np.random.default_rng(seed)
        if seed % 5 == 0:
            (folder := folder.with_name(f"{name}-{seed}")).mkdir(exist_ok=True)
            path, options = write(rng, random_table(rng, texts), folder)
            sound = {file: file.read_bytes() for file in [path, path, options.get("labels", path)]}
        for file, content in sound.items():
            file.write_bytes(content)
        victim = pick(rng, list(sound))
        damage(rng, victim, sound[victim])
        print(name, seed, file=sys.stderr, flush=True)
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        try:
            data = read_blocks(path, **options, missing=pick(rng, [None, "drop"]))
        except InputError as error:
            assert str(folder) in str(error), error
            yield "error"
        else:
            assert sum(block.shape[0] for block in data.blocks) == len(data.labels)
            assert all(np.isfinite(arrays_of(block)[-1]).all() for block in data.blocks)
            yield "rows"


if __name__ == "__main__":
    faulthandler.enable()
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    folder, counts = Path(sys.argv[1], "first"), [word.split("=") for word in sys.argv[2:]]
    print(json.dumps({name: Counter(outcomes(name, int(count), folder)) for name, count in counts}))
