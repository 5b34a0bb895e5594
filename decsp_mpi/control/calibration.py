"""What is measured once, at the start: the curvature, the batches' probabilities and the codec's variance."""

from __future__ import annotations

from functools import partial

import numpy as np

from decsp_mpi.compression import make_codec, measured_variance
from decsp_mpi.kernels.interface import Operator
from decsp_mpi.methods.node import State, codec_options, random_stream
from decsp_mpi.network.world import World
from decsp_mpi.options import Pair
from decsp_mpi.problems.base import Problem
from decsp_mpi.problems.estimate import Jacobian, batch_value, estimate_curvature, mean_value
from decsp_mpi.settings import Settings

_LEAST_MODULUS = 1e-7  # relative to the curvature, where no positive one is found
_VARIANCE_PROBES = 20_000  # coordinates


def assume(problem: Problem, settings: Settings, moving: tuple[int, int]) -> State:
    """For a run whose steps follow it, and which so measures the rest by itself. It needs no message."""
    rng = random_stream(settings, "variance")
    codec, count = make_codec(moving, rng, **codec_options(settings)), min(2000 // sum(moving) + 1, 8)
    variance = max(measured_variance(codec, moving, rng.normal(size=(count, sum(moving)))))
    return {
        "curvature": {"Lx": 1.0, "Ly": 1.0, "Lxy": 0.0, "mu_x": 1.0, "mu_y": 1.0},
        "probabilities": np.full(problem.batches, 1 / problem.batches)
        if problem.probabilities is None
        else problem.probabilities,
        "variance": (variance, variance),
    }


def calibrate(
    world: World,
    problem: Problem,
    settings: Settings,
    probe: Operator,
    start: np.ndarray,
    variance: Pair | None = None,
) -> State:
    rng = random_stream(settings, "directions", world.rank)
    known = problem.known_curvature()
    local = known or estimate_curvature(probe, start, problem.dim_x, rng)

    probabilities, weights = np.full(problem.batches, 1 / problem.batches), np.ones(1)
    if problem.sampler is None:
        if problem.probabilities is not None:
            probabilities = problem.probabilities
        elif settings.sampling == "lipschitz" and local.Lx.max() > 0:
            probabilities = np.maximum(local.Lx, local.Lx.mean() / 10)  # The floor protects the steps in y.
            probabilities /= probabilities.sum()
        weights = 1 / (problem.batches * probabilities)
    Lx, Ly, Lxy = world.max([(weights * L).max() for L in (local.Lx, local.Ly, local.Lxy)]).tolist()
    Lx, Ly = _positive(Lx, Ly, Lxy)

    mu_x, mu_y = world.mean([local.mu_x, local.mu_y]).tolist()
    if not problem.dim_y:
        Ly = mu_y = Lx
    if min(mu_x / Lx, mu_y / Ly) < _LEAST_MODULUS and world.max(known is None):
        # The nodes' functions may be flat in different directions, and their mean in none.
        found = world.drive_from_root(
            lambda mean: Jacobian(mean, start, problem.dim_x, rng).least_curvatures(),
            partial(mean_value, probe),
            problem.size,
        )
        mu_x, mu_y = np.nan_to_num(found).tolist()
        mu_y = mu_y if problem.dim_y else Ly
    mu_x, mu_y = (min(max(mu, _LEAST_MODULUS * L), L) for mu, L in ((mu_x, Lx), (mu_y, Ly)))
    return {
        "curvature": {"Lx": Lx, "Ly": Ly, "Lxy": Lxy, "mu_x": mu_x, "mu_y": mu_y},
        "probabilities": probabilities,
        "variance": variance or _variance(world, problem, settings, batch_value(probe, 0, start), rng),
    }


def _positive(Lx: float, Ly: float, Lxy: float) -> Pair:
    """Where the function is linear in x or in y, the coupling sets the scale."""
    if not Lxy:
        return Lx or 1.0, Ly or 1.0
    if Lx * Ly > 1e-10 * Lxy**2:
        return Lx, Ly
    if max(Lx, Ly) < 1e-5 * Lxy:
        return Lxy, Lxy
    return (Lx, Lxy**2 / Lx) if Lx > Ly else (Lxy**2 / Ly, Ly)


def _variance(
    world: World, problem: Problem, settings: Settings, gradient: np.ndarray, rng: np.random.Generator
) -> Pair:
    """The codec's variance on noise or on a real gradient, whichever is larger."""
    parts = problem.dim_x, problem.dim_y
    codec = make_codec(parts, rng, **codec_options(settings))
    count = min(max(_VARIANCE_PROBES // (world.size * min(filter(None, parts))), 2), 32)
    on_noise = measured_variance(codec, parts, (rng.normal(size=problem.size) for _ in range(count)))
    on_gradient = measured_variance(codec, parts, [gradient] * count)
    x, y = world.mean([on_noise, on_gradient]).max(axis=0).tolist()
    return x, y
