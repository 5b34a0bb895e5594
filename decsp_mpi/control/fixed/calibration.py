"""What is measured once, at the start: the curvature, the batches' probabilities and the codec's variance."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from decsp_mpi.compression import make_codec, measured_variance
from decsp_mpi.control import parameters as limits
from decsp_mpi.curvature.jacobian import Function, Jacobian
from decsp_mpi.curvature.krylov import least_ritz_pair, spectral_radius
from decsp_mpi.kernels.interface import BatchOperator, evaluate
from decsp_mpi.methods.node import State, codec_options, random_stream
from decsp_mpi.methods.sharing import flattest_direction, network_moduli
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.options import Pair
from decsp_mpi.problems.base import Problem
from decsp_mpi.problems.constants import LocalCurvature, positive_curvatures
from decsp_mpi.settings import Settings
from decsp_mpi.variables import Block, Blocks, Side


def calibrate(
    world: World, problem: Problem, settings: Settings, operator: BatchOperator, start: np.ndarray
) -> State:
    rng, known = random_stream(settings, "directions", world.rank), problem.known_curvature()
    blocks = problem.variable_blocks()
    estimates_of = partial(_Estimates, z=start, blocks=blocks, rng=rng)
    local = known or _local_curvature(operator, estimates_of)

    probabilities = problem.batch_probabilities(local.Lx if settings.sampling == "lipschitz" else None)
    weights = 1 / (problem.batches * probabilities)
    Lx, Ly, Lxy = world.max([(weights * L).max() for L in (local.Lx, local.Ly, local.Lxy)]).tolist()
    Lx, Ly = positive_curvatures(Lx, Ly, Lxy)

    mu_x, mu_y = network_moduli(world, blocks, [local.mu_x, local.mu_y])
    if not (has_y := blocks[Side.Y].exists):
        Ly = mu_y = Lx
    if min(mu_x / Lx, mu_y / Ly) < limits.LEAST_MODULUS and world.max(known is None):
        # The nodes' functions may be flat in different directions, and their mean in none.
        if blocks.ownership.has_private:
            mu_x, mu_y = estimates_of(partial(evaluate, operator)).moduli_of_network(world)
        else:
            mu_x, mu_y = _moduli_of_mean(world, operator, estimates_of)
        mu_y = mu_y if has_y else Ly
    mu_x, mu_y = (min(max(mu, limits.LEAST_MODULUS * L), L) for mu, L in ((mu_x, Lx), (mu_y, Ly)))
    return {
        "curvature": {"Lx": Lx, "Ly": Ly, "Lxy": Lxy, "mu_x": mu_x, "mu_y": mu_y},
        "probabilities": probabilities,
        "variance": codec_variance(world, blocks, settings, evaluate(operator, start, 0), rng),
    }


class _Estimates:
    """Of an operator at z. One that meets NaN counts as 0: the run itself then reports the fault."""

    def __init__(self, operator: Function, z: np.ndarray, blocks: Blocks, rng: np.random.Generator) -> None:
        self._jacobian, self._z, self._blocks, self._rng = Jacobian(operator, z, operator(z)), z, blocks, rng

    def largest(self) -> np.ndarray:
        """Lx, Ly and Lxy."""
        (x, y), product, count = self._blocks, self._product, limits.PRODUCTS_FOR_LARGEST
        own = [spectral_radius(partial(product, one, one), self._start(one), count) for one in (x, y)]
        square = spectral_radius(lambda v: -product(y, x, product(x, y, v)), self._start(y), count - 2)
        return np.nan_to_num([*own, math.sqrt(square)])

    def moduli(self) -> list[float]:
        products = [(partial(self._product, block, block), self._start(block)) for block in self._blocks]
        return np.nan_to_num(
            [least_ritz_pair(*one, limits.PRODUCTS_FOR_LEAST)[0] for one in products]
        ).tolist()

    def moduli_of_network(self, world: World) -> list[float]:
        """With private variables, which the root cannot see. All nodes must call it."""
        products = [
            (block, partial(self._product, block, block), self._start(block)) for block in self._blocks
        ]
        with np.errstate(invalid="ignore"):  # No rank need have any.
            found = [flattest_direction(world, *one, limits.PRODUCTS_FOR_LEAST)[0] for one in products]
        return world.share(np.nan_to_num(found).tolist())

    def _product(self, target: Block, source: Block, vector: np.ndarray) -> np.ndarray:
        size, length = (float(np.linalg.norm(one)) for one in (self._z[source.span], vector))
        move = limits.CALIBRATING_MOVE * max(1.0, size) / (length or 1.0)
        return self._jacobian.product(vector, move, source.span)[target.span]

    def _start(self, block: Block) -> np.ndarray:
        return self._rng.normal(size=block.size)


def _local_curvature(operator: BatchOperator, estimates_of: Callable[..., _Estimates]) -> LocalCurvature:
    rows = [estimates_of(partial(evaluate, operator, batch=one)).largest() for one in range(operator.batches)]
    (Lx, Ly, Lxy), (mu_x, mu_y) = np.transpose(rows), estimates_of(partial(evaluate, operator)).moduli()
    return LocalCurvature(Lx, Ly, Lxy, mu_x, mu_y)


def _moduli_of_mean(world: World, operator: BatchOperator, estimates_of: Callable[..., _Estimates]) -> list:
    """The root estimates them. The other ranks only serve, so no rounding can lead them another way."""
    request, moduli = np.zeros(operator.size + 1), []  # z, then 1 while there is more to do

    def mean(z: np.ndarray) -> np.ndarray:
        return world.reduce(evaluate(operator, world.broadcast(np.append(z, 1))[:-1])) / world.size

    if world.is_root:
        moduli = estimates_of(mean).moduli()
    while world.broadcast(request)[-1]:  # The root's own request is the last, of zeros.
        world.reduce(evaluate(operator, request[:-1]))
    return world.share(moduli)


def codec_variance(
    world: World, blocks: Blocks, settings: Settings, gradient: np.ndarray, rng: np.random.Generator
) -> Pair:
    """The codec's variance on noise or on a real gradient, whichever is larger."""
    parts, gradient = blocks.shared.sizes, gradient[blocks.ownership.shared]
    if not gradient.size:
        return 0.0, 0.0
    codec = make_codec(blocks.message_parts, rng, **codec_options(settings))
    count = min(max(limits.VARIANCE_PROBES // (world.size * min(filter(None, parts))), 2), 32)
    on_noise = measured_variance(codec, parts, (rng.normal(size=gradient.size) for _ in range(count)))
    on_gradient = measured_variance(codec, parts, [gradient] * count)
    x, y = world.mean([on_noise, on_gradient]).max(axis=0).tolist()
    return x, y
