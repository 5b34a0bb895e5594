"""A method for `decsp run` that tells a trial which process each rank is, and how far the run has come."""

import json
import os
import time
from pathlib import Path

from decsp_mpi.methods.gossip.cdpsvrg import CDPSVRG
from decsp_mpi.network.launching.mpi_init import launched


class Announcing(CDPSVRG):
    """Leaves RANK.pid after its first round, and ROUND.cue after each round that the trial waits for."""

    name = "cdpsvrg"
    rounds = 0  # over all legs

    def __init__(self, node):
        super().__init__(node)
        self.folder = Path(os.environ["DECSP_TEST_FOLDER"])
        self.orders = json.loads((self.folder / "orders").read_text())

    def step(self):
        super().step()
        Announcing.rounds += 1
        if self.rounds == 1:
            path = self.folder / f"{launched()[1]}.new"
            path.write_text(str(os.getpid()))
            path.replace(path.with_suffix(".pid"))
        if self.rounds in self.orders["cues"]:
            (self.folder / f"{self.rounds}.cue").touch()
        if self.orders["pause"]:
            time.sleep(self.orders["pause"])
