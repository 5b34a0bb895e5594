"""Generated problems with known answers, which the solver sees only through their gradients.

The whole suite:  mpirun -n 4 python -m tests.methods.generated [FIRST LAST]
"""

import sys
import time
from dataclasses import dataclass

import numpy as np

import decsp_mpi
from decsp_mpi.prox import Box

CASES = 100
MOST_ERROR = 1e-5  # what `converged` promises at the default tolerance; asked here of x and y on every node


@dataclass(frozen=True)
class Case:
    seed: int
    family: str
    dim_x: int
    dim_y: int
    condition: float
    coupling: float
    scale: float
    constrained: bool
    bits: int
    topology: str
    local_steps: object


def case(seed):
    """Each range's ends come up often, beside values in between."""
    rng = np.random.default_rng([7, seed])

    def between(low, high):
        return float(low * (high / low) ** np.clip(rng.uniform(-0.15, 1.15), 0, 1))

    family = "smooth" if seed % 4 == 3 else "quadratic"
    dims = (
        (5000, 5000)
        if seed % 20 == 10
        else [round(between(2, 60 if family == "smooth" else 500)) for _ in "xy"]
    )
    return Case(
        seed,
        family,
        *dims,
        condition=between(1, 1e4),
        coupling=between(0.01, 10),
        scale=between(1e-3, 1e3),
        constrained=bool(rng.integers(2)),
        bits=int(rng.integers(1, 9)),
        topology=str(rng.choice(["ring", "torus"])),
        local_steps=1 if seed % 3 == 0 else "auto",
    )


class Opaque(decsp_mpi.Problem):
    """A built-in problem with its constants hidden. It keeps the compiled gradient, for speed alone."""

    def __init__(self, inner):
        proxes = {"prox_x": inner.prox_x, "prox_y": inner.prox_y}
        super().__init__(inner.gradient, inner.dim_x, inner.dim_y, batches=inner.batches, **proxes)
        self._operator, self.solution = inner._operator, inner.solution


def quadratic(c, rank, nodes):
    radii = {"radius_x": 0.5, "radius_y": 0.5 * c.scale} if c.constrained else {}
    shape = {"dim_x": c.dim_x, "dim_y": c.dim_y, "condition": c.condition, "coupling": c.coupling}
    game = decsp_mpi.QuadraticGame(
        rank, nodes, scale=c.scale, spread=0.8, batches=4, seed=c.seed, **shape, **radii
    )
    return Opaque(game)


def smooth(c, rank, nodes):
    """Dense, and not quadratic: the curvature at the answer is greater than at the start."""
    common, own = np.random.default_rng([c.seed, 0]), np.random.default_rng([c.seed, 1, rank])

    def curvature(size):
        basis = np.linalg.qr(common.normal(size=(size, size)))[0]
        return basis * (np.geomspace(1, 1 / c.condition, size) * own.uniform(0.2, 1.8, size)) @ basis.T

    A, C = curvature(c.dim_x), curvature(c.dim_y)
    B = common.normal(size=(c.dim_x, c.dim_y)) + 0.5 * own.normal(size=(c.dim_x, c.dim_y))
    B *= c.coupling / np.linalg.norm(B, 2)
    x_star, y_star = common.normal(size=c.dim_x), common.normal(size=c.dim_y)
    pull = common.normal(size=(nodes, c.dim_x))
    offset, proxes = (pull - pull.mean(axis=0))[rank], {}
    if c.constrained:
        x_star[0] = 2.0
        x_star = x_star.clip(-1, 1)
        offset, proxes = offset - np.sign(x_star) * (abs(x_star) == 1), {"prox_x": Box(-1, 1)}

    def gradient(x, y, batch):
        u, v = x - x_star, y / c.scale - y_star
        bend = np.zeros(c.dim_x)
        bend[0] = np.tanh(3 * u[0])
        return A @ u + bend + B @ v + offset, (B.T @ u - C @ v) / c.scale

    problem = decsp_mpi.Problem(gradient, c.dim_x, c.dim_y, **proxes)
    problem.solution = np.concatenate([x_star, y_star * c.scale])
    return problem


def solve_case(c, comm):
    """The result, and the largest relative error."""
    problem = {"quadratic": quadratic, "smooth": smooth}[c.family](c, comm.rank, comm.size)
    settings = {"bits": c.bits, "topology": c.topology, "local_steps": c.local_steps, "seed": c.seed}
    result = decsp_mpi.solve(problem, comm=comm, rounds=20_000_000, **settings)
    errors = [0.0]
    if comm.rank == 0:
        pairs = zip((result.nodes_x, result.nodes_y), problem.split(problem.solution), strict=True)
        errors = [
            np.linalg.norm(found - answer, axis=1).max() / np.linalg.norm(answer) for found, answer in pairs
        ]
    return result, comm.bcast(max(errors))


def main(first=0, last=CASES):
    from mpi4py.MPI import COMM_WORLD as comm

    failures = 0
    for c in map(case, range(first, last)):
        began = time.monotonic()
        result, error = solve_case(c, comm)
        failed = not (result.converged and error <= MOST_ERROR)
        failures += failed
        if comm.rank == 0:
            print(
                f"{'FAILED ' * failed}{c.seed} {c.family} {c.dim_x}+{c.dim_y} condition {c.condition:.3g} "
                f"coupling {c.coupling:.2g} scale {c.scale:.2g} {'constrained ' * c.constrained}b={c.bits} "
                f"{c.topology}: {result.stop_reason} in {result.rounds} rounds of "
                f"{result.summary['steps']['local_steps']}, {result.summary['retreats']} retreats, "
                f"error {error:.1e}, {time.monotonic() - began:.1f} s",
                flush=True,
            )
    if comm.rank == 0:
        print(f"{last - first - failures} converged, {failures} did not")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
