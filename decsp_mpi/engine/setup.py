"""Set-up: from a problem and settings to the `Node` that a method runs on. Every rank takes part."""

from __future__ import annotations

import os
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from decsp_mpi.compression import CodecFacts, describe_codec, make_codec, measured_variance
from decsp_mpi.control.fixed.calibration import calibrate, codec_variance
from decsp_mpi.control.nonconvex import batch_curvature, bends_down
from decsp_mpi.control.parameters import FIRST_BATCHES, MOST_FULL
from decsp_mpi.engine.start import first_point, given_start
from decsp_mpi.errors import InputError
from decsp_mpi.kernels.interface import evaluate
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.node import Node, State, codec_options, random_stream
from decsp_mpi.methods.sharing import Sharing, network_moduli
from decsp_mpi.network.graphs.named import Graph, is_named, named_graph, with_trees
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.network.messages.exchange import Exchange
from decsp_mpi.problems.base import STREAM_SAMPLES, Problem
from decsp_mpi.problems.checks import require_usable
from decsp_mpi.problems.constants import Constants, Curvature
from decsp_mpi.results.result import Result
from decsp_mpi.settings import Settings
from decsp_mpi.variables import Blocks

_WIDE, _BLOCK = 8192, 128  # coordinates
_UNIT_CURVATURE = Curvature(Lx=1.0, Ly=1.0, Lxy=0.0, mu_x=1.0, mu_y=1.0)  # until it has been measured


def build_graph(world: World, settings: Settings) -> Graph:
    topology = os.fspath(settings.topology)
    if is_named(topology) and settings.weights is None:
        graph = named_graph(topology, world.size, world.rank)
        # `sides` asks for a Cartesian communicator, and those are not fault tolerant.
        return replace(graph, sides=()) if world.group.is_tolerant else graph
    from decsp_mpi.network.graphs.custom import custom_graphs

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
    rule = earlier and earlier.config["setup"].get("rule")
    return adaptive if earlier is None or rule == "nonconvex" else rule == "auto"


def under_auto(settings: Settings, asked: Settings, problem: Problem, earlier: Result | None) -> Settings:
    """With that rule's own choices for what has not been `asked`. A resumed run keeps those of its file."""
    own: dict[str, Any] = earlier.config if earlier else {"local_steps": "auto", "sampling": "lipschitz"}
    left_open = [name for name in ("local_steps", "sampling") if getattr(asked, name) is None]
    settings = replace(settings, **{name: own[name] for name in left_open})
    # Under one scale, a few large entries of a wide vector would drown all the others in noise.
    quantizes = settings.compressor is None and not isinstance(settings.bits, str)
    is_wide = max(problem.variable_blocks().shared.sizes) > _WIDE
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
    world, whole = exchange.world, problem.variable_blocks(settings.steps)
    measures_itself = adaptive or method.sums_along_tree
    blocks = _without_fixed_y(whole) if measures_itself else whole
    if measures_itself:
        world.keep_to(exchange.graph.branch)
    if state is None:
        given = given_start(world, problem, settings.start)
    with world.sharing_errors():
        codec = codec_facts(method, settings, blocks)
        precision = require_usable(problem, world.rank)
        own_constants = problem.constants_under(settings.steps) if settings.needs_constants else None
        if settings.metric == "full" and max(blocks.shared.sizes) > MOST_FULL:
            raise InputError(f"--metric full takes up to {MOST_FULL:,} coordinates. Use a rank, or diagonal")
        start = first_point(whole, settings, given)
    if state and given is not None:
        start = given  # A second projection might move its last bit.
    sizes, is_shifted = whole.shared.sizes, start[whole.ownership.shared].any()
    most = world.max([*sizes, *np.negative(sizes), problem.batches, precision, int(is_shifted)])
    if (most[:2] != -most[2:4]).any():
        raise InputError(
            "dim_x and dim_y must be the same on every rank, and they are not. "
            "Only private variables may differ"
        )
    if most[6]:  # Projections may round differently on different CPUs, and all must start at the same bits.
        start = Sharing(world, whole.ownership).broadcast(start)

    rng = random_stream(settings, "batches", world.rank)
    operator = problem.make_whole_operator(rng) if method.sums_along_tree else problem.make_operator(rng)
    node = Node(
        problem=problem,
        settings=settings,
        parameters={**method.default_parameters, **settings.parameters},
        start=start,
        curvature=_UNIT_CURVATURE,
        constants=own_constants and _worst_constants(world, own_constants),
        probabilities=problem.batch_probabilities(),
        most_batches=int(most[4]),
        codec=codec,
        rng=rng,
        codec_rng=random_stream(settings, "codec", world.rank),
        operator=operator,
        exchange=exchange,
        blocks=blocks,
        adaptive=adaptive,
        precision=float(most[5]),
        sums_along_tree=method.sums_along_tree,
        is_resumed=state is not None,
    )
    node = _with_measured(node, measured or _measure(node, method))
    # Only now under the fixed rules: the order of the set-up's sums shows in the last bit of their steps.
    world.keep_to(exchange.graph.branch)
    return node


def codec_facts(method: type[Method], settings: Settings, blocks: Blocks) -> CodecFacts:
    codec = describe_codec(blocks.message_parts, **codec_options(settings))
    if method.sums_along_tree and settings.bits == "auto":
        codec = replace(
            codec, label=f"bits that follow the need, {settings.coding} coding", assumed_bits=np.nan
        )
    return codec if codec.delta_is_bound else replace(codec, delta=np.inf)


def _without_fixed_y(blocks: Blocks) -> Blocks:
    x, y = blocks
    is_fixed = y.prox.allows_only_zero and not blocks.ownership.has_private
    return Blocks([x, replace(y, span=slice(x.size, x.size))]) if is_fixed else blocks


def _measure(node: Node, method: type[Method]) -> State:
    """What the steps need at the start. A run whose steps follow it measures the rest by itself."""
    world, problem, settings = node.world, node.problem, node.settings
    measured = node.state()["measured"]
    if _may_be_nonconvex(node, method) and bends_down(node, node.start):
        curvature, rng = batch_curvature(node, node.start, FIRST_BATCHES), random_stream(settings, "variance")
        gradient = evaluate(node.fixed_operator("probe"), node.start, 0)
        variance = codec_variance(world, problem.variable_blocks(), settings, gradient, rng)
        return measured | {"curvature": asdict(curvature), "variance": variance, "is_nonconvex": True}
    if node.adaptive:
        measured["variance"] = (_variance(settings, node.blocks),) * 2
    elif not node.sums_along_tree:
        probe = problem.make_operator(random_stream(settings, "probe", world.rank), STREAM_SAMPLES)
        measured |= calibrate(world, problem, settings, probe, node.start)
        node.operator.samples = probe.samples
    return measured | {"moduli": network_moduli(world, problem.variable_blocks(), problem.known_moduli())}


def _may_be_nonconvex(node: Node, method: type[Method]) -> bool:
    """With exact gradients, the reviews of `auto` get over negative curvature by themselves."""
    if not method.trains_nonconvex or node.settings.steps != "auto":
        return False
    if node.adaptive and (node.has_one_batch or node.settings.metric not in ("auto", "none")):
        return False
    return node.world.any(node.problem.may_be_nonconvex)


def _with_measured(node: Node, measured: State) -> Node:
    if measured.get("is_nonconvex"):
        blocks = node.problem.variable_blocks()
        codec = describe_codec(blocks.message_parts, **codec_options(node.settings))
        node = replace(node, is_nonconvex=True, adaptive=False, blocks=blocks, codec=codec)
    return replace(
        node,
        curvature=Curvature(**measured["curvature"]),
        probabilities=measured["probabilities"],
        least_probability=float(node.world.min(node.problem.batches * measured["probabilities"].min())),
        variance=tuple(measured["variance"]),
        moduli=tuple(measured["moduli"]),
    )


def _variance(settings: Settings, blocks: Blocks) -> float:
    rng, size = random_stream(settings, "variance"), sum(blocks.message_parts)
    codec, count = make_codec(blocks.message_parts, rng, **codec_options(settings)), min(2000 // size + 1, 8)
    return max(measured_variance(codec, blocks.message_parts, rng.normal(size=(count, size))))


def _worst_constants(world: World, own: Constants) -> Constants:
    largest = world.max([own.Lxx, own.Lyy, own.Lxy, own.Lyx, -own.mu_x, -own.mu_y])
    Lxx, Lyy, Lxy, Lyx, mu_x, mu_y = largest.tolist()
    return Constants(Lxx=Lxx, Lyy=Lyy, Lxy=Lxy, Lyx=Lyx, mu_x=-mu_x, mu_y=-mu_y)
