"""Problems for `--problem` whose pace and faults a test controls, through files in DECSP_TEST_FOLDER."""

import os
import time
from pathlib import Path

import numpy as np

from decsp_mpi import Problem

CURVATURES = np.array([1, 0.1, 0.001])  # so that it is still moving after thousands of rounds


def steered(rank):
    """Leaves `running` once under way. It crawls while `hold` exists; rank 1 obeys `raise` and `hang`."""
    folder = Path(os.environ["DECSP_TEST_FOLDER"])
    calls = 0

    def gradient(x, y, batch):
        nonlocal calls
        calls += 1
        if calls >= 300:  # The set-up is over by then.
            (folder / "running").touch()
            if (folder / "hold").exists():
                time.sleep(0.1)
            if rank == 1 and (folder / "raise").exists():
                raise ZeroDivisionError("the gradient broke")
            if rank == 1 and (folder / "hang").exists():
                time.sleep(3600)
        return CURVATURES * x + 0.01 * y - (rank + batch), 0.01 * x - y

    return Problem(gradient, 3, 3, batches=2)
