"""What the search may choose for each built-in method. Every one also has a step in x and one in y."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from decsp_mpi.methods.base import Method
from decsp_mpi.studies.search import Point


@dataclass(frozen=True)
class Axis:
    """A positive parameter. `power` makes it follow that power of the step, as its formula does."""

    name: str
    start: float
    most: float = math.inf
    power: int = 0
    is_whole: bool = False
    least: float = 0.0

    def value(self, doublings: float, step: float) -> float:
        value = self.start * step**self.power * 2 ** (doublings * (2 if self.is_whole else 1))
        return min(max(max(round(value), 1) if self.is_whole else _rounded(value), self.least), self.most)


@dataclass(frozen=True)
class SearchSpace:
    """One set of a method's discrete choices, and the parameters that it leaves to tune."""

    method: type[Method]
    switches: Mapping[str, float]
    axes: tuple[Axis, ...]
    steps: tuple[Axis, ...]  # none, one for x and y together, or one for each

    @property
    def dimensions(self) -> int:
        return len(self.steps) + len(self.axes)

    def options_at(self, point: Point) -> dict[str, Any]:
        """For `solve`."""
        step = [axis.value(at, 1.0) for axis, at in zip(self.steps, point, strict=False)]
        rest = zip(self.axes, point[len(step) :], strict=False)
        values = {**self.switches, **{axis.name: axis.value(at, (step or [1.0])[0]) for axis, at in rest}}
        own = self.method.default_parameters
        parameters = {name: values.pop(name) for name in list(values) if name in own}
        steps = {"step": step if len(step) > 1 else step[0]} if step else {}
        return {**steps, **values, "parameters": parameters}


def search_spaces(method: type[Method], setup: Mapping[str, Any], batches: int) -> list[SearchSpace]:
    """`setup` is that of a run of the method on its own defaults."""
    defaults, curvature = setup["steps"], setup["curvature"]
    full, sampled = {"full_gradients": 1}, {"full_gradients": 0}
    gossip = Axis("gossip_rounds", defaults.get("gossip_rounds", 0) / 3, 10_000, is_whole=True)
    consensus = [Axis("gamma", defaults.get("gamma_x", 0)), Axis("alpha", defaults.get("alpha_x", 0), 1)]
    reducing = [*consensus, Axis("ref_prob", batches**-0.5, 1)]
    # Optimal VI has several local optima, and a search from its cautious published values stalls. So it
    # starts near the plain primal-dual step, and a second time with a longer dual step.
    dual, bold = (
        [Axis("theta", theta, power=-1), Axis("beta", beta, power=1), Axis("alpha", alpha, 1)]
        for theta, beta, alpha in ((1, 0.7, 0.05), (1.6, 0.25, 0.01))
    )
    choices: dict[str, list[tuple[dict[str, int], list[Axis]]]] = {
        "cdpsvrg": [(full, consensus), (sampled, reducing)],
        "crdpsg": [(full, consensus), (sampled, consensus)],
        "cdpssg": [(full, consensus), (sampled, [*reducing, Axis("switch_round", 5, is_whole=True)])],
        "dposg": [(full, [gossip]), (sampled, [gossip])],
        "dmhsgd": [(full, []), (sampled, [Axis("beta", 0.01, 1)])],
        "similarity": [({}, [gossip, Axis("inner_steps", 16, 256, is_whole=True)])],
        "extrastep": [(full, [gossip]), (sampled | {"harmonic": 1}, [gossip])],
        "gteg": [({}, [])],
        "optimal-vi": [
            *((batch | {"chebyshev": on}, dual) for batch in (full, sampled) for on in (0, 1)),
            (full | {"chebyshev": 0}, bold),
        ],
        "dspawla": [({"harmonic": on}, [Axis("sigma", 0.9, 1)]) for on in (1, 0)],
    }
    steps = Axis("step_x", 1 / curvature["Lx"]), Axis("step_y", 1 / curvature["Ly"])
    return [SearchSpace(method, switches, tuple(axes), steps) for switches, axes in choices[method.name]]


def _rounded(value: float) -> float:
    """So that the options which a report prints repeat the run exactly."""
    return float(f"{value:.3g}")
