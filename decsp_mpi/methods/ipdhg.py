"""The round that the compressed methods share: inexact primal-dual hybrid gradient, with compression."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.methods.auto_steps import auto_steps, cautious, rate
from decsp_mpi.methods.base import Method, State
from decsp_mpi.methods.node import Node
from decsp_mpi.methods.steps import Steps
from decsp_mpi.problems.base import Mean
from decsp_mpi.problems.constants import Constants


class Ipdhg(Method):
    """A subclass chooses the oracle and the steps. `steps` are the ones before any decay."""

    default_bits = 4
    tunables: ClassVar[tuple[str, ...]] = ("step", "gamma", "alpha", "local_steps", "sampling")
    converges_linearly = True

    oracle: Any

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.link = node.link()
        self.iterate = kernels.load("iterate").Iterate(node.start, *node.proxes)
        self.z = self.iterate.z
        if node.constants is None:
            steps = auto_steps(node.curvature, node.graph, node.variance)
        else:
            steps = self.guaranteed_steps(node.constants)
        self.steps = steps.overridden(node.settings)
        self.apply_steps()

    def step(self) -> None:
        iterate, link = self.iterate, self.link
        iterate.descend(self.oracle)  # the local steps, if any
        G = self.oracle.draw(self.z)
        u = link.disagreement(iterate.propose(G))  # q = Q(nu - H) travels, and u = q - W q
        iterate.correct(link.sent, u)

    def guaranteed_steps(self, constants: Constants) -> Steps:
        raise NotImplementedError

    def current_steps(self) -> Steps:
        return self.steps

    def apply_steps(self) -> None:
        self.iterate.set_steps(**vars(self.current_steps()))

    def retreat(self, factor: float) -> None:
        """Go on with smaller steps."""
        self.steps = cautious(self.steps, self.node.graph, factor)
        if self.node.settings.local_steps != "auto":
            self.steps = replace(self.steps, local_steps=int(self.node.settings.local_steps))
        self.apply_steps()

    def review(self, mean: Mean) -> None:
        """A chance to decide something with all the nodes. It comes ever more rarely."""

    def time_scale(self) -> float:
        """About how many rounds shrink the error by a factor of e."""
        return 1 / rate(self.current_steps(), self.node.curvature, self.node.graph)

    def compression_error(self) -> float:
        return float(np.sum((self.link.sent - self.iterate.change) ** 2))

    def describe(self) -> dict[str, float]:
        steps = self.current_steps()
        pairs = {"s": steps.s, "gamma": steps.gamma, "alpha": steps.alpha}
        values = {f"{name}_{part}": pair[i] for name, pair in pairs.items() for i, part in enumerate("xy")}
        return values | {"local_steps": steps.local_steps, "optimistic": steps.optimistic}

    def buffers(self) -> dict[str, np.ndarray]:
        """The kernels' arrays that carry over from one round to the next."""
        return {name: getattr(self.iterate, name) for name in ("z", "D", "H", "E", "last_G", "activity")}

    def state(self) -> State:
        buffers = {name: buffer.copy() for name, buffer in self.buffers().items()}
        return (
            super().state()
            | buffers
            | {"steps": dict(vars(self.steps)), "has_last_G": self.iterate.has_last_G}
        )

    def restore(self, state: State) -> None:
        rest = dict(state)
        for name, buffer in self.buffers().items():
            buffer[:] = rest.pop(name)
        self.iterate.has_last_G = rest.pop("has_last_G")
        steps = rest.pop("steps")
        self.steps = Steps(**steps | {name: tuple(steps[name]) for name in ("s", "gamma", "alpha")})
        super().restore(rest)
        self.apply_steps()
