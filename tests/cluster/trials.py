"""Trials that SIGKILL ranks at random: `python -m tests.cluster.trials [--hosts] [--seeds 0 30]`."""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import root
from scipy.special import expit

from decsp_mpi import load_result
from decsp_mpi.bench.namespaces import namespace_hosts
from decsp_mpi.network.launching.mpirun import finish_job, start_job
from tests.commands import ENVIRONMENT

LAM, BETA = 0.04, 10.0
HANG_SECONDS = 20
# The options, and a pause in each round. `auto` needs so few rounds that no kill would find it at work.
VARIANTS = [(["--steps", "plain"], 0.0), (["--steps", "auto"], 0.01)]


class Death(NamedTuple):
    rank: int
    round: int
    delay: float  # in seconds, after that round and after the death before


class Trial(NamedTuple):
    verdict: str  # right, wrong, failed or hung
    victims: list[int]
    lost: list[int]
    rounds: int
    said: str


def rows():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(400, 12)) * np.geomspace(1, 0.1, 12) + 0.3
    return features, np.sign(features @ rng.normal(size=12) + rng.normal(size=400))


def saddle_point(features, labels, lam=LAM):
    """Of robust logistic regression, by SciPy. No constraint is active."""

    def gradients(z):
        x, y = np.split(z, 2)
        slopes = -labels * expit(-labels * ((features + y) @ x)) / labels.size
        return np.concatenate([slopes @ (features + y) + lam * x, slopes.sum() * x - BETA * y])

    z = root(gradients, np.zeros(2 * features.shape[1]), tol=1e-14).x
    assert np.abs(gradients(z)).max() < 1e-12
    return z


def plan(seed, ranks, rounds):
    """One to three deaths within that many rounds. Half of the later ones come during a recovery."""
    rng = np.random.default_rng(seed)
    victims = rng.permutation(ranks)[: 1 + seed % 3].tolist()
    if seed % 4 < 2 and 0 not in victims:
        victims[rng.integers(len(victims))] = 0
    deaths = []
    for rank, round_ in zip(victims, np.sort(rng.integers(1, rounds, len(victims))).tolist(), strict=True):
        if deaths and rng.random() < 0.5:
            deaths.append(Death(rank, deaths[-1].round, rng.uniform(0, 0.2)))
        else:
            deaths.append(Death(rank, round_, rng.uniform(0, 0.02)))
    return deaths


def kill(job, folder, deaths, ranks):
    def arrives(name):
        deadline = time.monotonic() + 4 * HANG_SECONDS
        while not (folder / name).exists() and job.poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
        return (folder / name).exists()

    if not all(arrives(f"{rank}.pid") for rank in range(ranks)):
        return
    # A descriptor, unlike an id, cannot come to mean another process.
    processes = [os.pidfd_open(int((folder / f"{death.rank}.pid").read_text())) for death in deaths]
    for death, process in zip(deaths, processes, strict=True):
        if arrives(f"{death.round}.cue"):
            time.sleep(death.delay)
            with suppress(ProcessLookupError):
                signal.pidfd_send_signal(process, signal.SIGKILL)
        os.close(process)


def run_trial(deaths, variant, ranks=8, hosts=None):
    options, pause = VARIANTS[variant]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        features, labels = rows()
        np.savetxt(folder / "rows.csv", np.column_stack([features, labels]), delimiter=",")
        (folder / "orders").write_text(
            json.dumps({"cues": [death.round for death in deaths], "pause": pause})
        )
        words = ["-m", "decsp_mpi", "run", "tests.cluster.victim:Announcing", "--survive", *options]
        words += ["--data", folder / "rows.csv", "--partition", "label", "--lam", LAM, "--beta", BETA]
        words += ["--out", folder / "run.h5", "--checkpoint-every", 0.2, "--hang-timeout", HANG_SECONDS]
        job = start_job(
            ranks,
            list(map(str, words)),
            ["--with-ft", "ulfm"],
            ENVIRONMENT | {"DECSP_TEST_FOLDER": str(folder)},
            launcher=hosts.launcher() if hosts else (),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        stack.callback(job.terminate)
        victims = sorted(death.rank for death in deaths)
        kill(job, folder, deaths, ranks)
        try:
            ended = finish_job(job, 4 * HANG_SECONDS)
        except subprocess.TimeoutExpired as error:
            return Trial("hung", victims, [], 0, (error.stdout or b"").decode(errors="replace"))
        if ended.returncode:
            return Trial("failed", victims, [], 0, ended.stdout)
        result = load_result(folder / "run.h5")
    if result.stop_reason == "running":  # mpirun may exit with 0 when every rank has crashed.
        return Trial("failed", victims, [], 0, ended.stdout)
    lost, answer = result.summary["lost_ranks"], saddle_point(features, labels)
    is_right = result.converged and np.linalg.norm(result.z - answer) <= 1e-6 * np.linalg.norm(answer)
    is_right = is_right and set(lost) <= set(victims) and not result.summary["survivors_only"]
    return Trial("right" if is_right else "wrong", victims, lost, result.rounds, ended.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 30), metavar=("FIRST", "END"))
    parser.add_argument("--hosts", action="store_true", help="a network namespace for each rank (needs root)")
    parser.add_argument("--rounds", type=int, nargs=len(VARIANTS), help="of the unharmed runs, if known")
    arguments = parser.parse_args()
    counts = Counter()
    with ExitStack() as stack:
        hosts = stack.enter_context(namespace_hosts(8)) if arguments.hosts else None
        if not (spans := arguments.rounds):
            spans = [run_trial([], variant, hosts=hosts).rounds for variant in range(len(VARIANTS))]
            print("Unharmed, the runs take these rounds:", *spans)
        for seed in range(*arguments.seeds):
            variant = seed % len(VARIANTS)
            # A run that starts again may end sooner, and a later death would then miss it.
            trial = run_trial(plan(seed, 8, spans[variant] * 3 // 4), variant, hosts=hosts)
            counts[trial.verdict] += 1
            print(
                f"{seed:3} {trial.verdict:6} killed {trial.victims}, lost {trial.lost}, {trial.rounds} rounds"
            )
            print("" if trial.verdict == "right" else trial.said, end="", flush=True)
    print(", ".join(f"{counts[verdict]} {verdict}" for verdict in ("right", "wrong", "failed", "hung")))
    return counts["right"] < counts.total()


if __name__ == "__main__":
    sys.exit(main())
