"""Set-up: from a problem and settings to the `Node` that a method runs on. Every rank takes part."""

from __future__ import annotations

import os
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from decsp_mpi.compression import describe_codec, make_codec, measured_variance
from decsp_mpi.errors import InputError
from decsp_mpi.methods.base import Method, State
from decsp_mpi.methods.node import Node, codec_options
from decsp_mpi.network.exchange import Exchange
from decsp_mpi.network.graph import Graph, is_named, named_graph
from decsp_mpi.network.world import World
from decsp_mpi.problems.base import Problem
from decsp_mpi.problems.checks import require_usable
from decsp_mpi.problems.constants import Constants, Curvature
from decsp_mpi.problems.estimate import Jacobian, batch_value, estimate_curvature, mean_value
from decsp_mpi.prox import _is_penalty, _kernel_of
from decsp_mpi.runtime.config import method_name
from decsp_mpi.settings import Pair, Settings, flag

STREAM_SAMPLES = 16  # what stands in for a stream where a fixed function is needed
_LEAST_MODULUS = 1e-7  # relative to the curvature, where no positive one is found
_VARIANCE_PROBES = 20_000  # coordinates


def random_stream(settings: Settings, purpose: str, rank: int = -1) -> np.random.Generator:
    """Independent streams, so that the choice of bits, say, does not change which batches are drawn."""
    return np.random.default_rng([settings.seed, rank + 1, *purpose.encode()])


def completed(settings: Settings, method: type[Method], problem: Problem) -> Settings:
    """The settings with the method's defaults, once it is clear that the method can do what is asked."""
    name, defaults = method_name(method), Settings()
    for field in ("step", "gamma", "alpha", "ref_prob", "local_steps", "sampling"):
        if field not in method.tunables and getattr(settings, field) != getattr(defaults, field):
            raise InputError(f"{name} has no use for {flag(field)}; leave it out")
    for unknown in settings.parameters.keys() - method.default_parameters.keys():
        raise InputError(
            f"{name} has no parameter {unknown!r}; it has {', '.join(method.default_parameters) or 'none'}"
        )
    if problem.sampler is not None and not method.takes_streams:
        raise InputError(f"{name} needs a finite number of batches, but this problem is a stream. Use crdpsg")
    if not method.takes_penalties and (_is_penalty(problem.prox_x) or _is_penalty(problem.prox_y)):
        raise InputError(f"{name} handles constraints, but no l1 or elastic-net term. Use cdpsvrg")
    if settings.steps != "auto" and settings.local_steps == "auto":
        raise InputError(f"--local-steps auto goes with --steps auto; under {settings.steps}, give a number")
    return replace(
        settings,
        bits=method.default_bits if settings.bits is None and settings.compressor is None else settings.bits,
        rounds=method.default_rounds if settings.rounds is None else settings.rounds,
        tol=method.default_tol if settings.tol is None else settings.tol,
    )


def build_graph(world: World, settings: Settings) -> Graph:
    topology = os.fspath(settings.topology)
    if is_named(topology) and settings.weights is None:
        return named_graph(topology, world.size, world.rank)
    from decsp_mpi.network.custom_graph import custom_graphs

    with world.together():
        graphs = custom_graphs(topology, settings.weights, world.size) if world.is_root else []
    for rank, graph in enumerate(graphs[1:], 1):
        world.send(graph, rank)
    return graphs[0] if world.is_root else world.receive(0)


def build_node(
    exchange: Exchange, problem: Problem, method: type[Method], settings: Settings, measured: State | None
) -> Node:
    """A resumed run passes what it `measured` at first, which another CPU might round differently."""
    world, parts = exchange.world, (problem.dim_x, problem.dim_y)
    rng = random_stream(settings, "batches", world.rank)
    with world.together():
        codec = describe_codec(parts, **codec_options(settings))
        proxes = [
            _kernel_of(prox, size) for prox, size in zip(problem._proxes(settings.steps), parts, strict=True)
        ]
        require_usable(problem, world.rank)
        own_constants = None if settings.steps == "auto" else problem._constants(settings.steps)
    most = world.max([*parts, *np.negative(parts), problem.batches])
    if (most[:2] != -most[2:4]).any():
        raise InputError("dim_x and dim_y must be the same on every rank, and they are not")

    start = _start(world, problem, settings)
    operator = problem._operator(rng)
    if measured is None:
        probe = problem._operator(random_stream(settings, "probe", world.rank), STREAM_SAMPLES)
        measured = _measure(world, problem, settings, probe, start)
        operator.samples = probe.samples
    return Node(
        problem=problem,
        settings=settings,
        parameters={**method.default_parameters, **settings.parameters},
        start=start,
        curvature=Curvature(**measured["curvature"]),
        constants=own_constants and _worst_constants(world, own_constants),
        probabilities=measured["probabilities"],
        least_probability=float(world.min(problem.batches * measured["probabilities"].min())),
        most_batches=int(most[4]),
        codec=codec if codec.delta_is_bound else replace(codec, delta=np.inf),
        variance=tuple(measured["variance"]),
        rng=rng,
        shared_rng=random_stream(settings, "shared"),
        codec_rng=random_stream(settings, "codec", world.rank),
        operator=operator,
        proxes=(proxes[0], proxes[1]),
        exchange=exchange,
    )


def measurements(node: Node) -> State:
    return {
        "curvature": asdict(node.curvature),
        "probabilities": node.probabilities,
        "variance": node.variance,
    }


def _start(world: World, problem: Problem, settings: Settings) -> np.ndarray:
    start = np.zeros(problem.size)
    if settings.init == "random":
        start = random_stream(settings, "start").uniform(size=problem.size)
    given, proxes = (problem.x0, problem.y0), problem._proxes(settings.steps)
    for part, own, prox in zip(problem.split(start), given, proxes, strict=True):
        if own is not None:
            part[:] = own
        _kernel_of(prox, part.size).apply(part, 1e-300)  # Into the constraints; no penalty acts at this step.
    # Projections may round differently on different CPUs, and all nodes must start at the same bits.
    return world.broadcast(start) if world.max(start.any()) else start


def _worst_constants(world: World, own: Constants) -> Constants:
    Lxx, Lyy, Lxy, Lyx, mu_x, mu_y = world.max(
        [own.Lxx, own.Lyy, own.Lxy, own.Lyx, -own.mu_x, -own.mu_y]
    ).tolist()
    return Constants(Lxx=Lxx, Lyy=Lyy, Lxy=Lxy, Lyx=Lyx, mu_x=-mu_x, mu_y=-mu_y)


def _measure(world: World, problem: Problem, settings: Settings, probe: Any, start: np.ndarray) -> State:
    rng = random_stream(settings, "directions", world.rank)
    known = problem._curvature()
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
    if min(mu_x / Lx, mu_y / Ly) < _LEAST_MODULUS and world.max(known is None):
        # The nodes' functions may be flat in different directions, and their mean in none.
        found = world.lead(
            lambda mean: Jacobian(mean, start, problem.dim_x, rng).least_curvatures(),
            partial(mean_value, probe),
            problem.size,
        )
        mu_x, mu_y = np.nan_to_num(found).tolist()
    mu_x, mu_y = (min(max(mu, _LEAST_MODULUS * L), L) for mu, L in ((mu_x, Lx), (mu_y, Ly)))
    return {
        "curvature": {"Lx": Lx, "Ly": Ly, "Lxy": Lxy, "mu_x": mu_x, "mu_y": mu_y},
        "probabilities": probabilities,
        "variance": _variance(world, problem, settings, batch_value(probe, 0, start), rng),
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
    count = min(max(_VARIANCE_PROBES // (world.size * min(parts)), 2), 32)
    on_noise = measured_variance(codec, parts, (rng.normal(size=problem.size) for _ in range(count)))
    on_gradient = measured_variance(codec, parts, [gradient] * count)
    x, y = world.mean([on_noise, on_gradient]).max(axis=0).tolist()
    return x, y
