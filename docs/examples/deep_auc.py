"""A two-layer network that maximizes the AUC from batches, with each of three methods.

With s the network's score, p the share of positive rows and b = +1 or -1 a row's class (Liu et al. 2020):

    min_(s, u, v) max_y  mean of  c ((s - t)^2 / 2 - b (1 + y) s) - p (1 - p) y^2

Here (c, t) is (2 (1 - p), u) for a positive row and (2 p, v) for a negative one. The problem is not convex
and has no known answer, so each method's default steps are checked against its best step by hand.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np

import decsp_mpi

NODES, FEATURES, HIDDEN, BATCH, ROUNDS = 4, 10, 16, 32, 2000
METHODS, STEPS_BY_HAND = ("dposg", "dmhsgd", "crdpsg"), (0.1, 0.3, 1.0, 3.0)
rng = np.random.default_rng(0)
rows = rng.normal(size=(NODES + 1, 30, BATCH, FEATURES))  # The last part is for testing.
positive = (rows[..., :3] ** 2).sum(axis=-1) + rng.normal(0, 0.5, rows.shape[:-1]) > 5  # No line parts them.
p = positive[:NODES].mean()
x0 = {"W": rng.normal(0, FEATURES**-0.5, (FEATURES, HIDDEN)), "bias": np.zeros(HIDDEN), "uv": np.zeros(2)}
x0["w"] = rng.normal(0, HIDDEN**-0.5, HIDDEN)


def forward(x, features):
    hidden = np.maximum(features @ x["W"] + x["bias"], 0)
    return hidden, hidden @ x["w"]


def test_auc(x, y):
    scores = forward(x, rows[-1])[1]
    high, low = scores[positive[-1]], np.sort(scores[~positive[-1]])
    return np.searchsorted(low, high).mean() / low.size


def node():
    from mpi4py import MPI

    def gradient(x, y, batch):
        features, is_positive = rows[MPI.COMM_WORLD.rank, batch], positive[MPI.COMM_WORLD.rank, batch]
        hidden, s = forward(x, features)
        c, b = np.where(is_positive, 2 * (1 - p), 2 * p) / BATCH, 2.0 * is_positive - 1
        pull = c * (s - np.where(is_positive, *x["uv"]))
        of_s = pull - c * b * (1 + y)
        of_hidden = np.outer(of_s, x["w"]) * (hidden > 0)
        of_x = {"W": features.T @ of_hidden, "bias": of_hidden.sum(axis=0), "w": hidden.T @ of_s}
        return of_x | {"uv": [-pull @ is_positive, -pull @ ~is_positive]}, -(c * b) @ s - 2 * p * (1 - p) * y

    shapes = {name: array.shape for name, array in x0.items()}
    problem = decsp_mpi.Problem(gradient, shapes, 1, batches=rows.shape[1], batch_size=BATCH, x0=x0)

    train = partial(decsp_mpi.solve, problem, rounds=ROUNDS, topology="ring", record={"test_auc": test_auc})
    return {
        method: [train(method, monitor_every=25), *(train(method, step=step) for step in STEPS_BY_HAND)]
        for method in METHODS
    }


results, shortfalls = decsp_mpi.launch(node, NODES), []
print(results["crdpsg"][0])
figure, panel = plt.subplots(figsize=(5.5, 3.5), layout="constrained")
for method, (default, *by_hand) in results.items():
    own, *others = (run.summary["recorded"]["test_auc"] or 0.0 for run in (default, *by_hand))
    best, step = max(zip(others, STEPS_BY_HAND, strict=True))
    print(f"{method}: test AUC {own:.3f} by default, and {best:.3f} with the best step by hand, {step}")
    shortfalls.append(best - own)
    default.plot("bits", "test_auc", ax=panel)
    panel.axhline(best, color=panel.lines[-1].get_color(), linestyle=":", linewidth=1)
print(f"largest difference from the best step by hand: {max(shortfalls):.3f}")
assert max(shortfalls) < 0.03
panel.set(xscale="log", title="Default steps. Dotted: the end of the best step by hand")
figure.savefig("deep_auc.png", dpi=90)
