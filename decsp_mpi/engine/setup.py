"""Set-up: from a problem and settings to the `Node` that a method runs on. Every rank takes part."""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np

from decsp_mpi.compression import describe_codec
from decsp_mpi.control.calibration import assume, calibrate
from decsp_mpi.control.metrics import MOST_FULL
from decsp_mpi.engine.start import first_point, given_start
from decsp_mpi.errors import InputError
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import Node, State, codec_options, random_stream
from decsp_mpi.network.exchange import Exchange
from decsp_mpi.network.graph import Graph, is_named, named_graph, with_trees
from decsp_mpi.network.world import World
from decsp_mpi.problems.base import STREAM_SAMPLES, Problem
from decsp_mpi.problems.checks import require_usable
from decsp_mpi.problems.constants import Constants, Curvature
from decsp_mpi.prox import allows_only_zero, kernel_of
from decsp_mpi.results.result import Result
from decsp_mpi.settings import Settings

_WIDE, _BLOCK = 8192, 128  # coordinates


def build_graph(world: World, settings: Settings) -> Graph:
    topology = os.fspath(settings.topology)
    if is_named(topology) and settings.weights is None:
        graph = named_graph(topology, world.size, world.rank)
        # `sides` asks for a Cartesian communicator, and those are not fault tolerant.
        return replace(graph, sides=()) if world.is_tolerant else graph
    from decsp_mpi.network.custom_graph import custom_graphs

    with world.sharing_errors():
        graphs = with_trees(custom_graphs(topology, settings.weights, world.size)) if world.is_root else []
    for rank, graph in enumerate(graphs[1:], 1):
        world.send(graph, rank)
    return graphs[0] if world.is_root else world.receive(0)


def is_adaptive(method: type[Method], asked: Settings, earlier: Result | None) -> bool:
    """Whether the steps follow the run. Where they cannot, `auto` means `plain`."""
    by_hand = [*asked.set_by_hand, asked.ref_prob, asked.local_steps not in (None, "auto"), asked.parameters]
    adaptive = method.can_adapt and asked.steps == "auto" and asked.monitor_every != 0 and not any(by_hand)
    if not adaptive and asked.metric not in ("auto", "none"):
        raise InputError(
            "--metric needs crdpsg, cdpsvrg or cdpssg under --steps auto, with monitoring, and with no step, "
            "gamma, alpha, reference probability or number of local steps set by hand"
        )
    return adaptive if earlier is None else earlier.config["setup"].get("rule") == "auto"


def with_blocks_if_wide(settings: Settings, problem: Problem) -> Settings:
    """Under one scale, a few large entries of a wide vector would drown all the others in noise."""
    quantizes = settings.compressor is None and not isinstance(settings.bits, str)
    is_wide = max(problem.dim_x, problem.dim_y) > _WIDE
    return replace(settings, block=_BLOCK) if quantizes and is_wide and settings.block is None else settings


def build_node(
    exchange: Exchange,
    problem: Problem,
    method: type[Method],
    settings: Settings,
    adaptive: bool,
    state: State | None,
) -> Node:
    """A resumed run passes its `state`, since another CPU might round what it measured differently."""
    measured, given = (state["measured"], state.get("start")) if state else (None, None)
    world, parts, user_proxes = (
        exchange.world,
        (problem.dim_x, problem.dim_y),
        problem.proxes_under(settings.steps),
    )
    moving = (problem.dim_x, 0) if adaptive and allows_only_zero(user_proxes[1]) else parts
    if adaptive:
        world.keep_to(exchange.graph)
    with world.sharing_errors():
        codec = describe_codec(moving, **codec_options(settings))
        proxes = kernel_of(user_proxes[0], parts[0]), kernel_of(user_proxes[1], parts[1])
        precision = require_usable(problem, world.rank)
        own_constants = problem.constants_under(settings.steps) if settings.needs_constants else None
        if settings.metric == "full" and max(moving) > MOST_FULL:
            raise InputError(f"--metric full takes up to {MOST_FULL:,} coordinates. Use a rank, or diagonal")
        if state is None and settings.start is not None and world.is_root:
            given = given_start(settings.start, problem)
    start = first_point(problem, settings, proxes, given)
    if state and given is not None:
        start = given  # A second projection might move its last bit.
    most = world.max([*parts, *np.negative(parts), problem.batches, precision, int(start.any())])
    if (most[:2] != -most[2:4]).any():
        raise InputError("dim_x and dim_y must be the same on every rank, and they are not")
    if most[6]:  # Projections may round differently on different CPUs, and all must start at the same bits.
        world.broadcast(start)

    rng = random_stream(settings, "batches", world.rank)
    operator = problem.make_operator(rng)
    if measured is None:
        probe = problem.make_operator(random_stream(settings, "probe", world.rank), STREAM_SAMPLES)
        in_full = not adaptive or settings.sampling == "lipschitz"
        measured = (
            calibrate(world, problem, settings, probe, start)
            if in_full
            else assume(problem, settings, moving)
        )
        measured["moduli"] = world.mean(problem.known_moduli()).tolist()
        operator.samples = probe.samples
    node = Node(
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
        proxes=proxes,
        exchange=exchange,
        user_proxes=user_proxes,
        adaptive=adaptive,
        moving=moving,
        precision=float(most[5]),
        moduli=tuple(measured["moduli"]),
    )
    # Only now under the fixed rules: the order of the set-up's sums shows in the last bit of their steps.
    world.keep_to(exchange.graph)
    return node


def _worst_constants(world: World, own: Constants) -> Constants:
    Lxx, Lyy, Lxy, Lyx, mu_x, mu_y = world.max(
        [own.Lxx, own.Lyy, own.Lxy, own.Lyx, -own.mu_x, -own.mu_y]
    ).tolist()
    return Constants(Lxx=Lxx, Lyy=Lyy, Lxy=Lxy, Lyx=Lyx, mu_x=-mu_x, mu_y=-mu_y)
