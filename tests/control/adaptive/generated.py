"""Generated problems with known answers, which the solver sees only through their gradients.

The whole suite:  mpirun -n 8 python -m tests.control.adaptive.generated [METHOD] [FIRST LAST [STRIDE]]
"""

import math
import sys
import time
from dataclasses import dataclass, replace

import numpy as np

import decsp_mpi
from decsp_mpi.prox import Box, Simplex
from tests.control.adaptive import generated_private
from tests.control.adaptive.terms import BOUNDS, FAR, UNEVEN, matrix, term

CASES = 200
PRIVATE_CASES = 80  # which follow those
MOST_ERROR = 1e-5  # what `converged` promises at the default tolerance; asked here of x and y on every node

# The terms in x and in y, and the constraints on x and on y. One of each tuple is drawn.
FAMILIES = {
    "quadratic": None,
    "smooth": (("bowl",), ("bowl",), ("free", "box"), ("free",)),
    "regression": (("exp", "quartic", "logcosh", "logistic"), ("none",), ("free", "box"), ("free",)),
    "bilinear": (("none",), ("none",), ("free",), ("free",)),
    "program": (("none",), ("none",), ("positive", "box"), ("free", "positive")),
    "game": (("none",), ("none",), ("simplex",), ("simplex",)),
    "lagrangian": (("bowl", "exp", "quartic", "logcosh"), ("none",), ("free", "box"), ("free", "positive")),
    "utility": (("log",), ("none",), ("interior",), ("free", "positive")),
    "hinge": (("bowl",), ("none",), ("free",), ("box",)),
    "curved": (("exp", "logcosh", "logistic"), ("bowl", "quartic"), ("free",), ("free", "box")),
}
# Rows and columns on scales of their own, constraints that never bind, and variables that are dicts:
TWISTS = ("plain", "uneven", "idle", "dicts")


@dataclass(frozen=True)
class Case:
    seed: int
    family: str
    kinds: tuple
    dim_x: int
    dim_y: int
    condition: float
    coupling: float
    scales: tuple  # of x, of y and of the objective
    start: str
    bits: int
    topology: str
    ranks: int  # that it takes, of as many as there are
    twist: str
    private: tuple = ()  # how much of x and of y

    def __str__(self):
        return (
            f"{self.seed} {self.family} {'/'.join(self.kinds)} {self.dim_x}+{self.dim_y} "
            f"condition {self.condition:.3g} coupling {self.coupling:.2g} "
            f"scales {' '.join(f'{scale:.0e}' for scale in self.scales)} "
            f"{self.start} b={self.bits} {self.topology} of {self.ranks} {self.twist}"
            + (f" private {'/'.join(self.private)}" if self.private else "")
        )


def case(seed):
    """Each range's ends come up often, beside values in between."""
    rng = np.random.default_rng([7, seed])

    def between(low, high):
        return float(low * (high / low) ** np.clip(rng.uniform(-0.15, 1.15), 0, 1))

    family = list(FAMILIES)[seed % len(FAMILIES)]
    kinds = tuple(str(rng.choice(choices)) for choices in FAMILIES[family] or [("free", "ball")])
    dim_x, dim_y = (round(between(2, 500 if family == "quadratic" else 60)) for _ in "xy")
    dim_x, dim_y = {
        "quadratic": (5000, 5000) if seed % 50 == 10 else (dim_x, dim_y),
        "regression": (dim_x, 0),
        "bilinear": (dim_x, dim_x),
        "program": (dim_x + dim_y, dim_y),
        "lagrangian": (dim_x + dim_y, dim_y),
        "utility": (dim_x + dim_y, dim_y),
        "hinge": (dim_x, dim_x + 4 * dim_y),
    }.get(family, (dim_x, dim_y))
    return Case(
        seed,
        family,
        kinds,
        dim_x,
        dim_y,
        condition=between(1, 1e4 if family in ("quadratic", "smooth", "regression") else 50),
        coupling=between(0.01, 10),
        scales=tuple(between(1e-6, 1e6) if rng.integers(2) else 1.0 for _ in "xyf"),
        start=str(rng.choice(["zero", "zero", "far", "warm"])),
        bits=int(rng.integers(1, 9)),
        topology=str(rng.choice(["ring", "torus"])),
        ranks=int(rng.integers(3, 9)),
        twist="plain" if family == "quadratic" else str(rng.choice(TWISTS)),
    )


def private_case(seed):
    """With fewer entries, since each rank adds as many again."""
    rng = np.random.default_rng([8, seed])
    while (c := case(int(rng.integers(10**6)))).family in ("quadratic", "game"):
        pass
    layouts = [one for one in generated_private.LAYOUTS if c.dim_y or one[0] != "none"]
    dim_x, dim_y = (math.ceil(size / 3) for size in (c.dim_x, c.dim_y))
    twist = c.twist if c.twist == "uneven" else "plain"
    return replace(c, seed=seed, dim_x=dim_x, dim_y=dim_y, twist=twist, private=layouts[seed % len(layouts)])


def starts(c, answers, scales):
    rng, far = np.random.default_rng([c.seed, 2]), min(FAR.get(kind, 1e6) for kind in c.kinds)
    distance = far if c.start == "far" else 1e-6
    if c.start == "zero":
        return {}
    points = [a + distance * s * rng.normal(size=a.size) for a, s in zip(answers, scales, strict=True)]
    return dict(zip(("x0", "y0"), points, strict=True))


def quadratic(c, rank, nodes):
    """A built-in problem with its constants hidden. It keeps the compiled gradient, for speed alone."""
    scale = c.scales[1]
    radii = {"radius_x": 0.5, "radius_y": 0.5 * scale} if "ball" in c.kinds else {}
    shape = {"dim_x": c.dim_x, "dim_y": c.dim_y, "condition": c.condition, "coupling": c.coupling}
    game = decsp_mpi.QuadraticGame(
        rank, nodes, scale=scale, spread=0.8, batches=4, seed=c.seed, **shape, **radii
    )
    rest = {"prox_x": game.prox_x, "prox_y": game.prox_y} | starts(c, game.split(game.solution), (1, scale))
    problem = decsp_mpi.Problem(game.gradient, c.dim_x, c.dim_y, batches=game.batches, **rest)
    problem.make_operator = game.make_operator
    return problem, game.solution


def placed(kind, size, loose, rng):
    """A point whose first `loose` entries are off their bounds, and a gradient that pins the others."""
    point, push = rng.uniform(0.2, 1.5, size), rng.uniform(0.1, 1, size) * (np.arange(size) >= loose)
    signs = rng.choice([-1, 1], size) if kind in ("free", "box") else 1
    point[loose:] = -2 if kind == "box" else 0
    return signs * point / (point.sum() if kind == "simplex" else 1), signs * push


def constructed(c, rank, nodes):
    """Linear terms put the saddle point where we want it. It is the only one, since the coupling has full
    rank among the entries that are off their bounds."""
    rng, dims, limits = np.random.default_rng([c.seed, 0]), (c.dim_x, c.dim_y), c.kinds[2:]
    loose = [
        size if kind in ("free", "interior") else (size + 1) // 2
        for kind, size in zip(limits, dims, strict=True)
    ]
    if c.kinds[1] == "none" and c.dim_y:
        loose[1] = c.dim_y if limits[1] == "free" else min(max(min(loose), 2), *dims)
        loose[0] = loose[1] if c.kinds[0] == "none" else max(loose)
    (u, push_u), (v, push_v) = (placed(*part, rng) for part in zip(limits, dims, loose, strict=True))

    B = rng.normal(size=dims) / np.sqrt(max(dims))
    if c.dim_y:
        B[: loose[0], : loose[1]] = matrix(rng, *loose, min(c.condition, 50))
    B *= c.coupling
    in_x, in_y = (term(kind, w, c.condition, rng, nodes) for kind, w in zip(c.kinds, (u, v), strict=False))
    unlike = [rng.normal(size=(nodes, *shape)) for shape in (dims, dims[:1], dims[1:])]
    own_B, own_x, own_y = ((noise - noise.mean(axis=0))[rank] / 2 for noise in unlike)
    own_B = B + own_B * c.coupling / np.sqrt(max(dims))
    own_x += push_u - B @ v - np.mean([gradient(u) for gradient in in_x], axis=0)
    own_y += push_v + u @ B - np.mean([gradient(v) for gradient in in_y], axis=0)
    sx, sy = (
        scale * UNEVEN ** rng.uniform(-1, 1, size) if c.twist == "uneven" and kind != "simplex" else scale
        for scale, size, kind in zip(c.scales, dims, limits, strict=False)
    )
    sf = c.scales[2]

    def gradient(x, y, batch):
        x, y = x / sx, y / sy
        return sf / sx * (in_x[rank](x) + own_B @ y + own_x), sf / sy * (x @ own_B - in_y[rank](y) - own_y)

    proxes = {"prox_x": constraint(limits[0], sx), "prox_y": constraint(limits[1], sy)}
    options, solution = proxes | starts(c, (sx * u, sy * v), (sx, sy)), np.concatenate([sx * u, sy * v])
    if c.twist == "idle":
        return with_idle_constraints(c, gradient, options, rng), np.append(solution, [0, 0])
    if c.twist == "dicts":
        return in_dicts(c, gradient, options), solution
    return decsp_mpi.Problem(gradient, *dims, **options), solution


def constraint(kind, scale):
    if kind == "simplex":
        return Simplex(scale)
    return None if kind == "free" else Box(*(bound * scale for bound in BOUNDS[kind]))


def with_idle_constraints(c, gradient, options, rng):
    """Two more rows, whose multipliers follow y. Their limits are far, and as good as infinite."""
    (sx, sy, sf), rows = c.scales, rng.normal(size=(2, c.dim_x))
    rows, far = rows * sf / sx / sy, np.array([1e3, 1e20]) * sf / sy

    def with_rows(x, y, batch):
        own_x, own_y = gradient(x, y.get("own", np.zeros(0)), batch)
        return own_x + y["idle"] @ rows, keyed(own=own_y, idle=rows @ x - far)

    def keyed(own, idle):
        return {"own": own, "idle": idle} if c.dim_y and own is not None else {"idle": idle}

    options = options | {"prox_y": keyed(options["prox_y"], Box(0))}
    if "y0" in options:
        options["y0"] = keyed(options["y0"], np.zeros(2))
    return decsp_mpi.Problem(with_rows, c.dim_x, keyed(c.dim_y, 2), **options)


def in_dicts(c, gradient, options):
    """x and y each lie under a key, and so do their sets."""

    def keyed(x, y):
        return {"u": x}, {"v": y} if c.dim_y else y

    def keyed_gradient(x, y, batch):
        return keyed(*gradient(x["u"], y["v"] if c.dim_y else y, batch))

    inside = {}
    for names in (("prox_x", "prox_y"), ("x0", "y0")):
        given = [options.get(name) for name in names]
        inside |= {
            name: new for name, old, new in zip(names, given, keyed(*given), strict=True) if old is not None
        }
    return decsp_mpi.Problem(keyed_gradient, *keyed(c.dim_x, c.dim_y), **inside)


def flat(variable):
    return np.concatenate(list(variable.values()), axis=-1) if isinstance(variable, dict) else variable


def solve_case(c, comm, **options):
    """The result, and the largest relative error of x and of y: of the answer, and on any node.

    With private variables, the last is against the answer of the same problem with everything shared.
    """
    bits = {} if options.get("method") == "tree-qn" else {"bits": c.bits}
    options = {"topology": c.topology, "seed": c.seed} | bits | options
    with np.errstate(all="ignore"):
        if c.private:
            return generated_private.solve_case(c, comm, **options)
        problem, solution = (quadratic if c.family == "quadratic" else constructed)(c, comm.rank, comm.size)
        result = decsp_mpi.solve(problem, comm=comm, **options)
    errors = None
    if comm.rank == 0:
        errors = [
            max(
                np.linalg.norm(flat(found) - answer, axis=-1).max() / np.linalg.norm(answer)
                for found, answer in zip(points, problem.split(solution), strict=True)
                if answer.any()
            )
            for points in ((result.x, result.y), (result.nodes_x, result.nodes_y))
        ]
    return result, *comm.bcast(errors)


def fault(result, error, worst):
    if not result.converged:
        return result.message
    if not max(error, worst) <= MOST_ERROR:
        return f"the error is {error:.1e}, and {worst:.1e} on a node or against the twin"
    stated = result.summary["error"]
    return "" if error <= 10 * stated else f"the error is {error:.1e}, and {stated:.1e} was stated"


def main(first=0, last=CASES + PRIVATE_CASES, stride=1, **options):
    from mpi4py.MPI import COMM_WORLD as comm

    faults, rounds = [], []
    for seed in range(first, last, stride):
        c, began = (case if seed < CASES else private_case)(seed), time.monotonic()
        own = comm.Split(comm.rank < c.ranks)
        found = solve_case(c, own, **options) if comm.rank < c.ranks else None
        own.Free()
        wait_for_all(comm)
        if comm.rank:
            continue
        result, error, worst = found
        rounds.append(result.rounds)
        faults.append(fault(result, error, worst))
        print(
            f"{'FAILED ' * bool(faults[-1])}{c}: {result.stop_reason} in {result.rounds} rounds, "
            f"finished by {result.summary['finished_by']}, "
            f"error {error:.1e} (stated {result.summary['error']:.1e}), "
            f"{time.monotonic() - began:.1f} s {faults[-1]}",
            flush=True,
        )
    if comm.rank == 0:
        print(f"{faults.count('')} of {len(faults)} converged, within 10 times their stated error")
        print(f"Half took at most {np.median(rounds):.0f} rounds, and the slowest {max(rounds)}")
    return int(any(faults))


def wait_for_all(comm):
    """Without spinning, which would take the processor from the ranks at work."""
    request = comm.Ibarrier()
    while not request.Test():
        time.sleep(0.01)


if __name__ == "__main__":
    named = {"method": sys.argv.pop(1)} if sys.argv[1:] and not sys.argv[1].isdigit() else {}
    sys.exit(main(*map(int, sys.argv[1:]), **named))
