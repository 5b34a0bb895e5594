"""Runs whose bits release f93d06f fixed for good, and the script that recorded them with that release:

    mpirun -n 4 python -m tests.results.released_runs tests/fixtures/format-1/runs.zip

Their arithmetic is elementwise and their constants are given, so no BLAS or CPU feature can change a bit.
"""

import hashlib
import json
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

from decsp_mpi import Constants, Problem, solve
from decsp_mpi.prox import Box

RANKS = 4
METHODS = (
    "cdpsvrg",
    "crdpsg",
    "cdpssg",
    "dposg",
    "dmhsgd",
    "similarity",
    "extrastep",
    "gteg",
    "optimal-vi",
    "dspawla",
)
SETTINGS = {"rounds": 400, "tol": 0, "init": "random", "seed": 5}
CASES = {
    f"{name}-{rule}": (name, {"steps": rule}) for name in METHODS for rule in ("plain", "theory", "paper")
}
CASES |= {
    "local": ("cdpsvrg", {"steps": "plain", "local_steps": "auto", "coding": "entropy", "bits": 2}),
    "unwatched": ("cdpssg", {"steps": "plain", "monitor_every": 0, "topology": "ring"}),
    "rollbacks": ("cdpsvrg", {"steps": "plain"}),
}


def problem(rank, case):
    curvature = np.linspace(0.5, 3, 7)

    def gradient(x, y, batch):
        return curvature * x + y - (rank + batch) / 4, x - (2 - batch / 8) * y

    scale = 0.05 if case == "rollbacks" else 1  # Constants that are too small make the steps too large.
    sizes = {"Lxx": 3, "Lyy": 2, "Lxy": 1, "Lyx": 1, "mu_x": 0.5, "mu_y": 1.5}
    constants = Constants(**{name: scale * size for name, size in sizes.items()})
    return Problem(gradient, 7, 7, batches=3, prox_y=Box(-1, 0.2), constants=constants)


def run(comm, case, **changed):
    method, settings = CASES[case]
    return solve(problem(comm.rank, case), method, comm, **SETTINGS | settings | changed)


def digest(result):
    """Of every node's iterate, and of the payload on every edge."""
    arrays = (result.nodes_x, result.nodes_y, result.traffic["bytes"], result.traffic["messages"])
    return hashlib.sha256(b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)).hexdigest()


def record(archive_path):
    from mpi4py.MPI import COMM_WORLD as comm

    folder, digests = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None)), {}
    for case, (_, settings) in CASES.items():
        rule = {"steps": settings["steps"].replace("plain", "auto")}  # that release's name for it
        whole = run(comm, case, **rule)
        run(comm, case, **rule, rounds=190, out=folder / f"{case}.h5")
        digests[case] = digest(whole) if comm.rank == 0 else None
    if comm.rank == 0:
        with zipfile.ZipFile(archive_path, "w", zipfile.ZIP_LZMA) as archive:
            archive.writestr("digests.json", json.dumps(digests, indent=1))
            for path in sorted(folder.iterdir()):
                archive.write(path, path.name)


if __name__ == "__main__":
    record(sys.argv[1])
