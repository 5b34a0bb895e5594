"""Check MPI and this machine. Under a launcher it checks that job; alone it starts a small one."""

from __future__ import annotations

import argparse
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from decsp_mpi.engine.wording import size
from decsp_mpi.errors import InputError
from decsp_mpi.network.launching import job_report, mpirun
from decsp_mpi.network.launching.job_report import JobReport, RankReport, describe_rank, inspect_job
from decsp_mpi.network.launching.mpi_init import launched, library_name, loaded_library
from decsp_mpi.network.launching.mpirun import SHARED_MEMORY
from decsp_mpi.network.messages.collectives import World

_TRIAL_RANKS = 2
_SHARED_MEMORY_A_RANK = 16 << 20  # the segment that Open MPI 5 makes
_OVERSUBSCRIBED = (
    "ranks share cores, which is slow. Ask for more cores or fewer ranks. To run anyway, set "
    "PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe (Open MPI 5), "
    "OMPI_MCA_rmaps_base_oversubscribe=1 (Open MPI 4) or MPIR_CVAR_CH4_PROGRESS_THROTTLE=true (MPICH)"
)


class Check(NamedTuple):
    topic: str
    text: str
    remedy: str = ""  # Without one, all is well.
    fatal: bool = False  # A run would fail, and not just be slow.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ranks",
        type=int,
        metavar="N",
        help="the ranks that you plan to run here, unless doctor runs under a launcher (default 20)",
    )
    parser.add_argument(
        "--timeout",
        type=float,
        default=60,
        metavar="SECONDS",
        help="wait this long for the test messages between ranks (default 60)",
    )


def run(arguments: argparse.Namespace) -> int:
    if not 0 < arguments.timeout < 1e6 or (arguments.ranks is not None and arguments.ranks < 1):
        raise InputError("--ranks must be 1 or more, and --timeout above 0 and below 1e6")
    if launched()[0] == 1:
        return _print_checks(list(_examine_machine(arguments.ranks or 20, arguments.timeout)))
    if arguments.ranks is not None:
        raise InputError("under a launcher, doctor checks the ranks that it started; leave out --ranks")
    with World() as world:
        found = inspect_job(world, arguments.timeout)
        status = 0
        if world.is_root:
            joined = Check("launcher", f"it started {world.size} ranks, and they form one job")
            status = _print_checks([_library(), joined, *examine_ranks(found["ranks"]), _ping(found)])
        return world.share(status)


def examine_ranks(ranks: list[RankReport]) -> Iterator[Check]:
    hosts: dict[str, list[RankReport]] = defaultdict(list)
    for rank in ranks:
        hosts[rank["host"]].append(rank)
    cores = {host: len({core for rank in own for core in rank["cores"]}) for host, own in hosts.items()}
    shapes = {
        host: f"{_count(len(own), 'rank')} on {_count(cores[host], 'core')}" for host, own in hosts.items()
    }
    crowded = any(len(own) > cores[host] for host, own in hosts.items())
    yield Check("hosts", _grouped(shapes), _OVERSUBSCRIBED * crowded)

    threads = max(rank["blas_threads"] for rank in ranks)
    competing = any(
        sum(rank["blas_threads"] for rank in own) > max(cores[host], len(own)) for host, own in hosts.items()
    )
    remedy = "they outnumber the cores. Set OMP_NUM_THREADS, OPENBLAS_NUM_THREADS and MKL_NUM_THREADS to 1"
    yield Check("BLAS", f"{_count(threads, 'thread')} a rank", remedy * competing)

    software = {rank["software"] for rank in ranks}
    remedy = "the ranks differ. Use one venv, at the same path on every host"
    text = _grouped({rank["host"]: rank["software"] for rank in ranks})
    yield Check("software", text, remedy * (len(software) > 1), fatal=True)

    if slow := [rank for rank in ranks if rank["kernels"] != "compiled"]:
        text = _grouped({rank["host"]: rank["kernels"] for rank in slow})
        yield Check("kernels", text, f"rounds take several times longer. {slow[0]['kernels_remedy']}")
    else:
        yield Check("kernels", "compiled")

    host = min(hosts, key=lambda name: hosts[name][0]["shared_memory"] / len(hosts[name]))
    free, wanted = hosts[host][0]["shared_memory"], _SHARED_MEMORY_A_RANK * len(hosts[host])
    remedy = f"MPI may crash with less than {size(wanted)}. Enlarge it (Docker: --shm-size), or clear it out"
    if sys.platform == "linux":
        yield Check(SHARED_MEMORY, f"{size(free)} free on {host}", remedy * (free < wanted))


def _examine_machine(planned: int, timeout: float) -> Iterator[Check]:
    """This process must not start MPI, or it could not launch the trial."""
    yield (library := _library())
    if library.remedy:
        return
    yield from _examine_launcher(timeout)
    if library.text.startswith("Intel"):
        remedy = "start jobs with mpiexec, or a run cannot save before the scheduler's time limit"
        yield Check("signals", "Intel MPI's mpirun does not pass SIGUSR1 on to the ranks", remedy)
    allowed = {"OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"} <= os.environ.keys()
    if os.geteuid() == 0 and library.text.startswith("Open MPI") and not allowed:
        remedy = "use another user, or set OMPI_ALLOW_RUN_AS_ROOT=1 and OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"
        yield Check("user", "root, which Open MPI's mpirun refuses", remedy)
    try:
        yield from examine_ranks([describe_rank()] * planned)
    except InputError as error:
        yield _fault("kernels", error)


def _fault(topic: str, error: InputError) -> Check:
    cause, *remedy = re.split(r"[.;] ", str(error), maxsplit=1)
    return Check(topic, cause, "".join(remedy) or "see above", fatal=True)


def _library() -> Check:
    try:
        name = library_name()
    except InputError as error:
        return _fault("library", error)
    return Check("library", ", ".join(filter(None, [name, loaded_library("libmpi")])))


def _examine_launcher(timeout: float) -> Iterator[Check]:
    """Try the mpirun that the user's shell would find."""
    try:
        own = mpirun.find_launcher()
    except InputError as error:
        yield _fault("launcher", error)
        return
    on_path = shutil.which("mpirun") or shutil.which("mpiexec")
    launcher = on_path or own
    named = f"{_launcher_name(launcher)}, {launcher}"
    try:
        words = ["-m", inspect_job.__module__, str(timeout)]
        trial = mpirun.run_job(_TRIAL_RANKS, words, 2 * timeout, launcher=[launcher])
        found, complaint = _report_in(trial.stdout), trial.stderr
    except (OSError, subprocess.TimeoutExpired) as error:
        found, complaint = None, str(error)
    if found is None or len(found["ranks"]) != _TRIAL_RANKS:
        is_own = os.path.realpath(own) == os.path.realpath(launcher)
        remedy = "use the mpirun of the library above" if is_own else f"use {shlex.quote(own)}"
        if "belongs to another MPI" in complaint:
            yield Check("launcher", f"{named}, belongs to another MPI", remedy, fatal=True)
        else:
            said = " ".join(re.sub(r"-{10,}", "", complaint).split())[:400]
            yield Check("launcher", f"{named}, cannot start a job: {said}", remedy, fatal=True)
        return
    yield Check(
        "launcher", f"{named}, matches the library", "" if on_path else "activate the venv to put it on PATH"
    )
    yield _ping(found)


def _launcher_name(launcher: str) -> str:
    try:
        words = [launcher, "--version"]
        said = subprocess.run(
            words, capture_output=True, text=True, timeout=30, stdin=subprocess.DEVNULL
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        said = ""
    if hydra := re.search(r"HYDRA.*?Version:\s*(\S+)", said, re.DOTALL):
        return f"MPICH's Hydra {hydra[1]}"
    return said.strip().partition("\n")[0] or "of unknown make"


def _report_in(output: str) -> JobReport | None:
    lines = [line for line in output.splitlines() if line.startswith('{"ranks"')]
    return json.loads(lines[0]) if lines else None


def _ping(found: JobReport) -> Check:
    text = (
        f"{len(found['ranks'])} ranks swap {job_report.PING_BYTES} bytes with their neighbours "
        f"in {found['ping_seconds'] * 1e6:,.0f} microseconds"
    )
    remedy = "the messages arrive damaged. Try another MPI library or transport, and tell your site"
    return Check("ping", text, remedy * (not found["intact"]), fatal=True)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _grouped(by_host: dict[str, str]) -> str:
    """Hosts that are alike share an entry, so that a large job still fits on a screen."""
    hosts = defaultdict(list)
    for host, text in by_host.items():
        hosts[text].append(host)
    return "; ".join(
        f"{text} ({names[0] if len(names) == 1 else f'each of {len(names)} hosts, from {names[0]}'})"
        for text, names in hosts.items()
    )


def _print_checks(checks: list[Check]) -> int:
    for check in checks:
        verdict = "ok" if not check.remedy else "FAULT" if check.fatal else "warning"
        print(f"{verdict:<8}{check.topic:<10}{check.text}")
        if check.remedy:
            lines = textwrap.wrap(f"-> {check.remedy}", 90, break_long_words=False, break_on_hyphens=False)
            print("\n".join(" " * 18 + line for line in lines))
    sys.stdout.flush()
    return 2 if any(check.remedy and check.fatal for check in checks) else 0
