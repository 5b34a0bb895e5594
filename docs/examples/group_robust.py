"""Regression that serves the worst-off node, where the nodes' data are unlike.

    min_w max_p  sum_i p_i L_i(w),   with p a distribution over the nodes, and L_i node i's mean squared error

It is checked against SLSQP on  min t  subject to  L_i(w) <= t.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import decsp_mpi
from decsp_mpi.prox import Simplex

NODES, FEATURES = 4, 5
rng = np.random.default_rng(0)
common, groups = rng.normal(size=FEATURES), []
for count, oddness in ((400, 0.1), (300, 0.2), (200, 0.3), (40, 1.0)):  # The smallest node is the oddest.
    rows = rng.normal(size=(count, FEATURES))
    groups.append((rows, rows @ (common + oddness * rng.normal(size=FEATURES)) + rng.normal(0, 0.5, count)))


def node():
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank
    A, b = groups[rank]

    def gradient(w, p, batch):  # of NODES p_i L_i(w), because the solver takes the mean over the nodes
        errors, own = A @ w - b, NODES * np.eye(NODES)[rank]
        return (own @ p) * 2 * errors @ A / len(b), own * np.mean(errors**2)

    return decsp_mpi.solve(decsp_mpi.Problem(gradient, FEATURES, NODES, prox_y=Simplex()))


result = decsp_mpi.launch(node, NODES)
print(result)


def losses(w):
    return np.array([np.mean((A @ w - b) ** 2) for A, b in groups])


below_t = {"type": "ineq", "fun": lambda wt: wt[-1] - losses(wt[:-1])}
exact = minimize(lambda wt: wt[-1], np.zeros(FEATURES + 1), constraints=below_t, tol=1e-13).x[:-1]
error = np.abs(result.x - exact).max()
print(f"largest difference from SLSQP: {error:.1e}")
assert result.converged and error < 1e-5

pooled = np.linalg.lstsq(*map(np.concatenate, zip(*groups, strict=True)), rcond=None)[0]
figure, panel = plt.subplots(figsize=(6, 3.4), layout="constrained")
panel.bar(np.arange(NODES) - 0.2, losses(pooled), 0.4, color="0.7", label="least squares on all rows")
panel.bar(np.arange(NODES) + 0.2, losses(result.x), 0.4, label="group-robust")
names = [f"{len(b)} rows\np = {p:.2f}" for (_, b), p in zip(groups, result.y, strict=True)]
panel.set(xticks=range(NODES), xticklabels=names, xlabel="Node", ylabel="Mean squared error")
panel.legend(frameon=False)
figure.savefig("group_robust.png", dpi=90)
