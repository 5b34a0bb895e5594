"""The generated problems with private variables, each beside its twin in which everything is shared."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

import decsp_mpi
from decsp_mpi.prox import Box
from tests.control.adaptive.terms import BOUNDS, FAR, UNEVEN, term

# Of x and of y. Where only some of a side is private, it is a dict.
LAYOUTS = [(x, y) for x in ("some", "all", "none") for y in ("some", "all", "none") if not x == y == "none"]
SHARED = -1
INDEPENDENT = 0.05  # of the first pivot. A row or column with less is not counted on to fix the answer.


@dataclass
class Side:
    """Of the whole network: the shared entries, and then each rank's in turn."""

    layout: str
    owners: np.ndarray
    answer: np.ndarray = None
    scale: np.ndarray = None
    bounds: np.ndarray = None
    start: np.ndarray = None

    def seen_by(self, rank):
        return np.isin(self.owners, (SHARED, rank))

    def variable(self, values, rank):
        """Of the entries that the rank sees."""
        is_own = self.owners[self.seen_by(rank)] == rank
        return {"shared": values[~is_own], "own": values[is_own]} if self.layout == "some" else values

    def options(self, name, rank):
        seen = self.seen_by(rank)
        lower, upper, start = (self.variable(values[seen], rank) for values in (*self.bounds, self.start))
        is_dict = self.layout == "some"
        return {
            f"dim_{name}": {key: part.size for key, part in lower.items()} if is_dict else lower.size,
            f"prox_{name}": {key: box(lower[key], upper[key]) for key in lower}
            if is_dict
            else box(lower, upper),
            f"private_{name}": ["own"] if is_dict else self.layout == "all",
            f"{name}0": start,
        }


def box(lower, upper):
    return Box(lower, upper) if np.isfinite([lower, upper]).any() else None


def flat(variable):
    return np.append(variable["shared"], variable["own"]) if isinstance(variable, dict) else variable


def drawn_side(layout, size, nodes, may_lack, rng):
    """The ranks differ in size, and one may have nothing."""
    counts = rng.integers(1, size + 1, nodes) * (layout != "none")
    counts[rng.integers(nodes)] *= rng.integers(2) or not may_lack
    return Side(layout, np.repeat([SHARED, *range(nodes)], [size * (layout != "all"), *counts]))


def independent(columns, among):
    """Some of those `among` them, which span the rest."""
    kept = np.zeros(among.size, bool)
    if columns[:, among].size:
        triangle, order = qr(columns[:, among], mode="r", pivoting=True)
        pivots = np.abs(triangle.diagonal())
        kept[np.flatnonzero(among)[order[: np.count_nonzero(pivots > INDEPENDENT * pivots[0])]]] = True
    return kept


def place(side, kind, is_loose, rng):
    """Sets the answer and the bounds, and returns the gradient that pins the entries that are not loose."""
    size, (lower, upper) = is_loose.size, BOUNDS[kind]
    side.bounds = np.array([np.where(is_loose | (lower > -np.inf), lower, -2), np.full(size, upper)])
    signs = rng.choice([-1, 1], size) if lower < 0 else 1
    side.answer = np.where(is_loose, signs * rng.uniform(0.2, 1.5, size), side.bounds[0])
    return rng.uniform(0.1, 1, size) * ~is_loose


def problems(c, rank, nodes):
    """The one with private variables, its twin, and the two sides.

    Linear terms put the saddle point where we want it. It is the only one, since the entries in which the
    function is linear are either pinned to a bound, or independent in the coupling.
    """
    rng, limits = np.random.default_rng([c.seed, 3]), c.kinds[2:]
    layouts, may_lack = (
        (c.private[0], c.private[1] if c.dim_y else "none"),
        not (c.private[0] == "all" and (c.private[1] == "all" or not c.dim_y)),
    )
    x, y = sides = [
        drawn_side(*one, nodes, may_lack, rng)
        for one in zip(layouts, (c.dim_x, c.dim_y), strict=True)
        if one[1]
    ] + [Side("none", np.zeros(0, int))] * (not c.dim_y)
    seen = [(x.seen_by(i), y.seen_by(i)) for i in range(nodes)]
    couplings, common = [], rng.normal(size=(x.owners.size, y.owners.size))
    for rows, columns in seen:
        own = (common + rng.normal(size=common.shape) / 2) * np.outer(rows, columns)
        couplings.append(own * c.coupling / np.sqrt(max(rows.sum(), columns.sum())))
    B = np.mean(couplings, axis=0)

    loose = [
        (rng.uniform(size=one.owners.size) < 0.6) | (kind in ("free", "interior"))
        for one, kind in zip(sides, limits, strict=True)
    ]
    if c.kinds[1] == "none":
        loose[1] = independent(B[loose[0]], loose[1])
    while c.kinds[0] == "none" and loose[0].sum() != loose[1].sum():
        loose[0] = independent(B[:, loose[1]].T, loose[0])
        loose[1] = independent(B[loose[0]], loose[1])
    pushes = [place(*one, rng) for one in zip(sides, limits, loose, strict=True)]
    terms = [
        [
            term(kind, one.answer[mask], c.condition, rng, 1)[0] if mask.any() else np.zeros_like
            for one, kind, mask in zip(sides, c.kinds, masks, strict=False)
        ]
        for masks in seen
    ]

    def operator(i, u, v):
        """Of node i, in the entries that it sees, without the linear terms."""
        K = couplings[i][np.ix_(*seen[i])]
        return terms[i][0](u) + K @ v, terms[i][1](v) - u @ K

    linear = []
    for k, one in enumerate(sides):
        at_answer = np.zeros((nodes, one.owners.size))
        for i in range(nodes):
            at_answer[i, seen[i][k]] = operator(i, x.answer[seen[i][0]], y.answer[seen[i][1]])[k]
        unlike = rng.normal(size=at_answer.shape) / 2
        shared = unlike[rank] - unlike.mean(axis=0) - at_answer.mean(axis=0)
        linear.append((pushes[k] + np.where(one.owners == SHARED, shared, -at_answer[rank]))[seen[rank][k]])
        one.scale = c.scales[k] * UNEVEN ** (rng.uniform(-1, 1, one.owners.size) * (c.twist == "uneven"))
        distance = {"zero": 0, "warm": 1e-6, "far": min(FAR.get(kind, 1e6) for kind in c.kinds)}[c.start]
        one.start = one.scale * (one.answer * bool(distance) + distance * rng.normal(size=one.owners.size))
    for one in sides:
        one.answer, one.bounds = one.scale * one.answer, one.scale * one.bounds
    (rows, columns), sf = seen[rank], c.scales[2]
    sx, sy, K = x.scale[rows], y.scale[columns], couplings[rank][np.ix_(*seen[rank])]

    def gradient(u, v):
        u, v = u / sx, v / sy
        return sf / sx * (terms[rank][0](u) + K @ v + linear[0]), sf / sy * (
            u @ K - terms[rank][1](v) - linear[1]
        )

    def private(u, v, batch):
        return [one.variable(part, rank) for one, part in zip(sides, gradient(flat(u), flat(v)), strict=True)]

    def twin(u, v, batch):
        in_x, in_y = np.zeros(u.size), np.zeros(v.size)
        in_x[rows], in_y[columns] = gradient(u[rows], v[columns])
        return in_x, in_y

    whole = {"prox_x": box(*x.bounds), "prox_y": box(*y.bounds), "x0": x.start, "y0": y.start}
    return (
        decsp_mpi.Problem(private, **x.options("x", rank), **y.options("y", rank)),
        decsp_mpi.Problem(twin, x.owners.size, y.owners.size, **whole),
        sides,
    )


def solve_case(c, comm, with_twin=True, **options):
    """The result, its largest relative error in x and in y, and the same against the twin's answer."""
    problem, twin, sides = problems(c, comm.rank, comm.size)
    result = decsp_mpi.solve(problem, comm=comm, **options)
    other = decsp_mpi.solve(twin, "tree-qn", comm=comm) if with_twin else None

    def error(side, found, answer):
        seen = side.seen_by(comm.rank)
        weights = np.where(side.owners[seen] == SHARED, 1 / comm.size, 1)
        return np.sqrt(comm.allreduce(weights @ (flat(found) - answer[seen]) ** 2) / (answer @ answer))

    known = [side.answer for side in sides]
    return result, *(
        max(
            error(*one)
            for one in zip(sides, (result.x, result.y), answers, strict=True)
            if one[0].answer.any()
        )
        for answers in (known, (other.x, other.y) if other else known)
    )
