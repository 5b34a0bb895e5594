"""What the search may choose for each method. Every method also has a step in x and one in y."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from decsp_mpi.methods import built_in_method
from decsp_mpi.studies.search import Point


@dataclass(frozen=True)
class Axis:
    """A positive parameter. `power` makes it follow that power of the step, as its formula does."""

    name: str
    start: float
    most: float = math.inf
    power: int = 0
    is_whole: bool = False

    def value(self, doublings: float, step: float) -> float:
        value = self.start * step**self.power * 2 ** (doublings * (2 if self.is_whole else 1))
        return min(max(round(value), 1) if self.is_whole else _rounded(value), self.most)


@dataclass(frozen=True)
class SearchSpace:
    """One set of a method's discrete choices, and the parameters that it leaves to tune."""

    method: str
    switches: Mapping[str, int]
    axes: tuple[Axis, ...]
    first_steps: tuple[float, float]

    @property
    def dimensions(self) -> int:
        return 2 + len(self.axes)

    def options_at(self, point: Point) -> dict[str, Any]:
        """For `solve`."""
        step = [_rounded(first * 2**times) for first, times in zip(self.first_steps, point, strict=False)]
        values = {axis.name: axis.value(at, step[0]) for axis, at in zip(self.axes, point[2:], strict=True)}
        own = built_in_method(self.method).default_parameters
        parameters = {name: values.pop(name) for name in list(values) if name in own}
        return {"step": step, **values, "parameters": {**self.switches, **parameters}}


def search_spaces(method: str, setup: Mapping[str, Any], batches: int) -> list[SearchSpace]:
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
    first_steps = 1 / curvature["Lx"], 1 / curvature["Ly"]
    return [SearchSpace(method, switches, tuple(axes), first_steps) for switches, axes in choices[method]]


def _rounded(value: float) -> float:
    """So that the options which a report prints repeat the run exactly."""
    return float(f"{value:.3g}")
