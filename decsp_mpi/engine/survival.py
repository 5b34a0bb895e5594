"""Going on when ranks die: one leg after another, until all who live have the run's outcome."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from decsp_mpi.engine.leg import Job, run_leg
from decsp_mpi.engine.shares import remember_rows, survivors_share
from decsp_mpi.engine.terminal import named
from decsp_mpi.errors import InputError
from decsp_mpi.network import absence, tolerance, vigil
from decsp_mpi.results.result import Result

Outcome = Result | InputError


def run_surviving(job: Job) -> Result:
    world = job.world
    tolerance.finalize_alone(world.mpi)
    absence.revoke_channels()
    vigil.allow_deaths()
    outcome: Outcome | None = None
    next_leg: Callable[[Job], Result] = _first_leg
    world.survives = True
    while True:
        size, failure = world.size, None
        try:
            # A rank may have died while the outcome was on its way.
            outcome = world.any_value(outcome) or next_leg(job)
        except InputError as error:
            outcome = error
        except world.mpi.Exception as error:
            failure = error
            job.history.end_leg()
            world.revoke()
        except BaseException as error:
            world.abort(error)  # Here, where the watchdog still limits the wait for the others.
            raise
        if world.regroup(is_done=outcome is not None):
            break
        if world.size == size:
            raise RuntimeError("an MPI call has failed, though no rank has died") from failure
        next_leg = _later_leg
    world.survives = False
    if isinstance(outcome, InputError):
        raise outcome
    assert outcome is not None
    return outcome


def _first_leg(job: Job) -> Result:
    job.world.prepare_for_deaths()
    remember_rows(job.world, job.problem)
    if job.world.lost:  # They died before this run began.
        return _later_leg(job)
    job.watchdog.connect()
    return run_leg(job)


def _later_leg(job: Job) -> Result:
    world, history = job.world, job.history
    job.watchdog.connect()
    if job.earlier is not None and not world.any(history.has_resumed):
        raise InputError(
            f"{named(world.lost)} died before {job.earlier.path} was resumed. The file is intact"
        )
    problem, is_whole = survivors_share(world, job.problem, job.speaker.warned)
    job.store.take_over()
    history.pool(job.settings, survivors_only=not is_whole)
    losses = history.losses
    task = "THE SURVIVORS' PROBLEM ONLY" if losses.survivors_only else "the whole problem"
    job.speaker.warned(
        f"{named(losses.ranks)} died. The rest go on from round {int(losses.totals['round']):,}, with {task}"
    )
    settings = job.settings
    if history.point is not None:
        settings = replace(settings, start=problem.unflatten(history.point))
    return run_leg(replace(job, problem=problem, settings=settings, earlier=None))
