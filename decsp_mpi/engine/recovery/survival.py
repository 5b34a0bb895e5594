"""The loop of `--survive`: regroup and go on after each death, until all who live have the outcome."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from decsp_mpi.engine.recovery.rebuilding import remember_rows, survivors_share
from decsp_mpi.engine.run import Job, run_once
from decsp_mpi.engine.wording import named
from decsp_mpi.errors import InputError
from decsp_mpi.network.faults import absent_ranks, ulfm
from decsp_mpi.network.faults.abort import abort_job
from decsp_mpi.network.launching import supervisor
from decsp_mpi.results.delivery import without_private
from decsp_mpi.results.private import private_keys
from decsp_mpi.results.result import Result
from decsp_mpi.variables import with_shared_part

Outcome = Result | InputError


def run_surviving(job: Job) -> Result:
    world = job.world
    ulfm.finalize_alone(world.mpi)
    absent_ranks.revoke_channels()
    supervisor.allow_deaths()
    outcome: Outcome | None = None
    next_segment: Callable[[Job], Result] = _first_segment
    world.group.survives = True
    while True:
        size, failure = world.size, None
        try:
            outcome = _anyones(job, outcome) or next_segment(job)
        except InputError as error:
            outcome = error
        except world.mpi.Exception as error:
            failure = error
            job.history.end_segment()
            world.group.revoke()
        except BaseException as error:
            abort_job(world.group, error)  # Here, where the watchdog still limits the wait for the others.
            raise
        is_over = world.group.regroup(is_done=outcome is not None)
        world.follow_group()
        if is_over:
            break
        if world.size == size:
            raise RuntimeError("an MPI call has failed, though no rank has died") from failure
        next_segment = _later_segment
    world.group.survives = False
    if isinstance(outcome, InputError):
        raise outcome
    assert outcome is not None
    return outcome


def _anyones(job: Job, own: Outcome | None) -> Outcome | None:
    """A rank may have died while the outcome was on its way. Each keeps its own private variables."""
    if not job.problem.has_private:
        return job.world.any_value(own)
    found = job.world.any_value(without_private(own) if isinstance(own, Result) else own)
    if not isinstance(found, Result):
        return found
    if isinstance(own, Result):
        return own
    if job.history.point is None:  # No round was needed, since the file was finished.
        return job.earlier
    sides = job.problem.unflatten(job.history.point), private_keys(found.config), (found.x, found.y)
    x, y = map(with_shared_part, *sides)
    return replace(found, x=x, y=y, reference=job.history.reference)


def _first_segment(job: Job) -> Result:
    job.world.group.prepare_for_deaths()
    remember_rows(job.world, job.problem)
    if job.world.group.lost:  # They died before this run began.
        return _later_segment(job)
    job.watchdog.connect()
    return run_once(job)


def _later_segment(job: Job) -> Result:
    world, history = job.world, job.history
    job.watchdog.connect()
    if job.earlier is not None and not world.any(history.has_resumed):
        raise InputError(
            f"{named(world.group.lost)} died before {job.earlier.path} was resumed. The file is intact"
        )
    problem, is_whole = survivors_share(world, job.problem, job.speaker.warned)
    job.store.take_over()
    history.pool(job.settings, not is_whole, problem.variable_blocks().ownership)
    losses = history.losses
    task = "THE SURVIVORS' PROBLEM ONLY" if losses.survivors_only else "the whole problem"
    job.speaker.warned(
        f"{named(losses.ranks)} died. The rest go on from round {int(losses.totals['round']):,}, with {task}"
    )
    settings = job.settings
    if history.point is not None:
        settings = replace(settings, start=problem.unflatten(history.point))
    return run_once(replace(job, problem=problem, settings=settings, earlier=None))
