"""The MPI job that `study` launches: `python -m decsp_mpi.cli.study_worker SCRATCH_FOLDER`."""

from __future__ import annotations

import argparse
import json
import logging
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from decsp_mpi.cli.problem_options import build_problem
from decsp_mpi.errors import InputError
from decsp_mpi.figures.files import write_whole
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.results.text import printable
from decsp_mpi.studies.experiments import Experiments
from decsp_mpi.studies.launch import ANSWER, ORDER, RUNNING
from decsp_mpi.studies.plan import Plan
from decsp_mpi.studies.runner import Runner
from decsp_mpi.studies.runs import Series


def main(scratch: Path) -> None:
    logging.getLogger("decsp_mpi").setLevel(logging.ERROR)  # A trial that diverges is no news.
    with World() as world:
        order: dict[str, Any] = world.share(
            json.loads((scratch / ORDER).read_bytes()) if world.is_root else {}
        )
        arguments = argparse.Namespace(**order["arguments"])
        answer: dict[str, Any] = {"series": []}

        def say(text: str) -> None:
            if world.is_root and not arguments.quiet:
                print(printable(text), file=sys.stderr, flush=True)

        def save() -> None:
            world.on_root(lambda: write_whole(scratch / ANSWER, json.dumps(answer)))

        def keep(series: Series) -> None:
            if world.is_root:
                answer["series"].append(asdict(series))
            save()  # Now, since any run may be the job's last.

        try:
            problem = build_problem(world, arguments, say)
            runner = Runner(world, problem, scratch.parent, scratch / RUNNING, order["crashed"])
            experiments = Experiments(runner, Plan(**order["plan"]), order["tuned"], say)
            answer |= {"config": experiments.config, "tuned": experiments.tuned}
            experiments.run(order["studies"], keep)
        except InputError as error:
            answer["error"] = str(error)
        save()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
