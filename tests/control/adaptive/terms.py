"""The convex functions and the sets of which the generated problems are made."""

import numpy as np

SLOPES = {"exp": np.exp, "quartic": lambda t: t**3, "logcosh": np.tanh, "logistic": lambda t: np.tanh(t / 2)}
# A far start is a million times the answer's size away, but for these terms. See docs/paper-methods.md.
FAR = {"exp": 10, "log": 100, "logcosh": 100, "logistic": 100}
UNEVEN = 100  # times or over the common scale
BOUNDS = {"free": (-np.inf, np.inf), "positive": (0, np.inf), "box": (-2, 2), "interior": (1e-6, np.inf)}


def matrix(rng, rows, columns, condition):
    """With singular values from 1 down to 1 / condition."""
    rank = min(rows, columns)
    left, right = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in (rows, columns))
    return left * np.geomspace(1, 1 / condition, rank) @ right.T


def term(kind, answer, condition, rng, nodes):
    """Each node's gradient of a convex function."""
    size = answer.size
    if kind == "bowl":
        axes, curvatures = (
            np.linalg.qr(rng.normal(size=(size, size)))[0],
            np.geomspace(1, 1 / condition, size),
        )
        hessians = [axes * (curvatures * rng.uniform(0.2, 1.8, size)) @ axes.T for _ in range(nodes)]
        return [lambda u, A=A: A @ u + np.tanh(3 * (u - answer)) * (np.arange(size) == 0) for A in hessians]
    if kind == "log":
        return [lambda u, w=w: -w / u for w in rng.uniform(1, 3, (nodes, size))]
    if kind == "none":
        return [np.zeros_like] * nodes
    mixing, slope = matrix(rng, size, size, np.sqrt(condition)), SLOPES[kind]
    designs = rng.normal(size=(nodes, 3 * size, size)) @ mixing / np.sqrt(size)
    rows = zip(designs, designs @ answer + rng.normal(size=designs.shape[:2]), strict=True)
    return [lambda u, A=A, b=b: slope(A @ u - b) @ A / 3 for A, b in rows]
