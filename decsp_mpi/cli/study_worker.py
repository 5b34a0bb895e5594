"""The MPI job that `study` launches: `python -m decsp_mpi.cli.study_worker SCRATCH_FOLDER`."""

from __future__ import annotations

import argparse
import json
import logging
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from decsp_mpi.cli.plugins import load_object, load_recorded
from decsp_mpi.cli.problem_options import build_problem
from decsp_mpi.errors import InputError
from decsp_mpi.figures.files import write_whole
from decsp_mpi.methods import METHODS
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.requirements import method_name
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.results.text import printable
from decsp_mpi.studies.experiments import Experiments
from decsp_mpi.studies.launch import ANSWER, ORDER, RUNNING
from decsp_mpi.studies.own_space import own_search_spaces
from decsp_mpi.studies.plan import Plan
from decsp_mpi.studies.runner import Runner, Watched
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
            plan = Plan(**order["plan"])
            with world.sharing_errors():
                own, watched = (
                    _own_methods(plan),
                    Watched(load_recorded(arguments.record), arguments.test_data),
                )
            problem, names = build_problem(world, arguments, say), {one: method_name(own[one]) for one in own}
            by_name = {names[one]: own[one] for one in own}
            runner = Runner(
                world, problem, scratch.parent, scratch / RUNNING, order["crashed"], by_name, watched
            )
            experiments = Experiments(runner, plan, names, order["tuned"], say)
            answer |= {
                "config": experiments.config,
                "tuned": experiments.tuned,
                "skipped": experiments.skipped,
            }
            experiments.run(order["studies"], keep)
        except InputError as error:
            answer["error"] = str(error)
        save()


def _own_methods(plan: Plan) -> dict[str, type[Method]]:
    """By their module:Class. Each is checked now, before any other has been tuned."""
    own, taken = {one: load_object("--methods", one) for one in plan.methods if ":" in one}, set(METHODS)
    for specification, method in own.items():
        if not (isinstance(method, type) and issubclass(method, Method)):
            raise InputError(f"--methods {specification} must be a subclass of decsp_mpi.Method")
        if not isinstance(name := method_name(method), str) or name in taken:
            raise InputError(f"--methods {specification} has the name {name!r}; give it a `name` of its own")
        taken.add(name)
        own_search_spaces(method)
    return own


if __name__ == "__main__":
    main(Path(sys.argv[1]))
