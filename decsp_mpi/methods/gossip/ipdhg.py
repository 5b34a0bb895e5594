"""The round that the compressed methods share: inexact primal-dual hybrid gradient, with compression."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.kernels.interface import Oracle
from decsp_mpi.methods import parameters
from decsp_mpi.methods.base import Method
from decsp_mpi.methods.gossip.control_interface import Adaptable, Steerable
from decsp_mpi.methods.gossip.edge_memory import EdgeMemory
from decsp_mpi.methods.gossip.frame import Frame
from decsp_mpi.methods.gossip.plain_steps import cautious, nonconvex_steps, plain_steps, rate
from decsp_mpi.methods.gossip.steps import Steps
from decsp_mpi.methods.node import Node, State
from decsp_mpi.problems.base import Mean
from decsp_mpi.problems.constants import Constants

_TUNABLES = ("step", "gamma", "alpha", "local_steps", "sampling", "link_failures")


class Ipdhg(Method):
    """Sharma, Narayanan and Balamurugan 2022, arXiv:2205.14452. With G an estimate of F_i(z), a round is

        nu = z - s (G + D)
        q  = Q(nu - H)                   the only thing that is sent
        u  = sum_j W_ij (q_i - q_j)
        e  = E + u
        H += alpha q,    E += alpha u,    D += gamma e / (2 s),    z = prox(nu - gamma e / 2)

    In a private entry u is 0, so E and D stay 0, and it just takes its prox step.
    A subclass chooses the oracle for G, and the steps. `steps` are the ones before any decay.
    """

    default_bits = 4
    default_parameters: ClassVar[Mapping[str, float | None]] = {"full_gradients": 0}
    tunables: ClassVar[tuple[str, ...]] = _TUNABLES
    state_names: ClassVar[tuple[str, ...]] = ()
    can_adapt = takes_private = True
    oracle_is_noisy: ClassVar[bool] = False  # even at the answer

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.link = node.link_for_z()
        self.full_gradients = parameters.switch(node, "full_gradients")
        self.edges = EdgeMemory(node) if node.settings.link_failures and node.blocks.shared.size else None
        self.frame = Frame(node) if node.adaptive else None
        proxes = (block.prox_kernel for block in node.blocks)
        self.iterate = self.frame.iterate if self.frame else kernels.load().Iterate(node.start, *proxes)
        self.z = self.frame.answer if self.frame else self.iterate.z
        self.follow_curvature()

    def follow_curvature(self) -> None:
        node = self.node
        if node.constants is None:
            rule = nonconvex_steps if node.is_nonconvex else plain_steps
            steps = rule(node.curvature, node.graph, node.variance)
        else:
            steps = self.guaranteed_steps(node.constants)
        self.steps = steps.overridden(node.settings)
        self.apply_steps()

    def step(self) -> None:
        iterate, link = self.iterate, self.link
        iterate.descend(self.oracle)  # the local steps, if any
        G = self.oracle.draw(iterate.z)
        if self.edges:
            self.edges.correct(iterate, iterate.propose(G), self.current_steps())
        else:
            u = link.disagreement(iterate.propose(G))  # q = Q(nu - H) travels, and u = q - W q
            iterate.correct(link.sent, u)
        if self.frame:
            self.frame.end_round(is_averaged=self.steps.optimistic)

    @property
    def converges_linearly(self) -> bool:
        return not self.oracle_is_noisy or (self.node.adaptive and self.node.has_one_batch)

    @property
    def is_noisy(self) -> bool:
        return not self.converges_linearly

    def own_oracle(self) -> Oracle:
        return kernels.load().Sampled(self.node.operator, self.node.probabilities, self.node.rng)

    def guaranteed_steps(self, constants: Constants) -> Steps:
        raise NotImplementedError

    def current_steps(self) -> Steps:
        return self.steps

    def apply_steps(self) -> None:
        steps = self.current_steps()
        self.iterate.set_steps(steps.s, steps.gamma, steps.alpha, steps.local_steps, steps.optimistic)
        self.oracle = kernels.load().Whole(self.node.operator) if self.full_gradients else self.own_oracle()
        if self.frame:
            self.oracle = self.frame.oracle_in_frame(self.oracle, steps.momentum)

    def as_steerable(self) -> Steerable | None:
        return None if self.node.is_nonconvex else self

    def as_adaptable(self) -> Adaptable | None:
        return self if self.frame else None

    @property
    def coordinates(self) -> Frame:
        assert self.frame is not None
        return self.frame

    def set_steps(self, steps: Steps, mean: Callable[[], np.ndarray] | None) -> None:
        before = self.current_steps().s
        self.take_steps(steps)
        if mean and before != self.current_steps().s:
            self.coordinates.allow_for_steps(mean(), before, self.current_steps().s)

    def take_steps(self, steps: Steps) -> None:
        self.steps = steps
        self.apply_steps()

    def restart(self, point: np.ndarray, own: np.ndarray, mean: np.ndarray, multiplier: np.ndarray) -> None:
        self.coordinates.restart(point, mean, multiplier, self.current_steps().s)
        if self.edges:
            self.edges.forget()

    def last_change(self) -> np.ndarray:
        return self._last_message()[0]

    def _last_message(self) -> tuple[np.ndarray, ...]:
        """Before and after compression."""
        return tuple(self.edges.last) if self.edges else (self.iterate.change, self.link.sent)

    def shrink_steps(self, factor: float) -> None:
        self.steps = cautious(self.steps, self.node.graph, factor)
        if self.node.settings.local_steps != "auto":
            self.steps = replace(self.steps, local_steps=int(self.node.settings.local_steps or 1))
        self.apply_steps()

    def review(self, mean: Mean) -> None:
        if self.edges and self.frame and callable(self.node.settings.link_failures):
            self.edges.follow_shares()

    def take_activity(self) -> tuple[np.ndarray, np.ndarray]:
        iterate, squares = self.iterate, self.node.problem.squared_norms
        activity, s = iterate.activity.copy(), np.array(self.current_steps().s)
        iterate.activity[:] = 0
        return activity, squares(iterate.H) + s**2 * squares(iterate.D)

    def activity_lag(self, rounds: float, age: int) -> float:
        alpha = min(self.current_steps().alpha)
        return (1 - (1 - alpha) ** rounds) / alpha if alpha * age > 1e-6 else age

    def time_scale(self) -> float:
        return 1 / rate(self.current_steps(), self.node.curvature, self.node.graph)

    def published_time_scale(self) -> float:
        return 1 / rate(self.steps, self.node.curvature, self.node.graph)

    def compression_error(self) -> float:
        error = np.subtract(*self._last_message())
        return float(np.sum((self.frame.stretched(error) if self.frame else error) ** 2))

    def describe(self) -> dict[str, Any]:
        steps, blocks = self.current_steps(), self.node.blocks.existing
        pairs: dict[str, Any] = {"s": steps.s, "gamma": steps.gamma, "alpha": steps.alpha}
        if self.frame:
            pairs |= {"metric": [T.kind for T in self.frame.metrics.values()], "momentum": steps.momentum}
        values = {f"{key}_{block.name}": pair[block.side] for key, pair in pairs.items() for block in blocks}
        return values | {"local_steps": steps.local_steps, "optimistic": steps.optimistic}

    def buffers(self) -> dict[str, np.ndarray]:
        """The kernels' arrays that carry over from one round to the next."""
        names = ("z", "D", "H", "E", "last_G", "activity")
        return {name: getattr(self.iterate, name) for name in names}

    def state(self) -> State:
        buffers = {name: buffer.copy() for name, buffer in self.buffers().items()}
        rest = {"steps": dict(vars(self.steps)), "has_last_G": self.iterate.has_last_G}
        if self.frame:
            rest["frame"] = self.frame.state()
        if self.edges:
            rest["edges"] = self.edges.state()
        return super().state() | buffers | rest

    def restore(self, state: State) -> None:
        rest = dict(state)
        for name, buffer in self.buffers().items():
            buffer[:] = rest.pop(name)
        if self.frame:
            self.frame.restore(rest.pop("frame"))
        if self.edges:
            self.edges.restore(rest.pop("edges"))
        self.iterate.has_last_G = rest.pop("has_last_G")
        steps: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in rest.pop("steps").items()
        }
        self.steps = Steps(**steps)
        super().restore(rest)
        self.apply_steps()
