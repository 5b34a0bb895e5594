"""A classifier that minimizes the mean loss of its worst rows (CVaR), wherever those rows are.

    min_(w, t) max_(0 <= p <= 1 / share)  t + mean_j p_j (loss_j(w) - t) + lam |w|^2 / 2

Each row's weight p_j is private to the node that has the row. Only w and the threshold t travel. It is
checked against SLSQP on the form of Rockafellar and Uryasev, with a slack variable for each row.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

import decsp_mpi
from decsp_mpi.prox import Box

SHARE, LAM, COUNTS = 0.1, 0.1, (60, 45, 35, 12)
rng, groups = np.random.default_rng(0), []
for count, centre in zip(
    COUNTS, [(2, 0), (2, 0.3), (2, -0.3), (-1, 1.5)], strict=True
):  # The last is unlike.
    groups.append(rng.normal(centre, 0.25, (count, 2)))  # each row times its label
ROWS = np.vstack(groups)


def node():
    from mpi4py import MPI

    A, weight = groups[MPI.COMM_WORLD.rank], len(groups) / len(ROWS)  # The solver takes the nodes' mean.

    def gradient(x, p, batch):
        margins = A @ x["w"]
        in_x = {"w": LAM * x["w"] - weight * (p * expit(-margins)) @ A, "t": 1 - weight * p.sum()}
        return in_x, weight * (np.logaddexp(0, -margins) - x["t"])

    shapes = {"w": 2, "t": ()}
    return decsp_mpi.solve(
        decsp_mpi.Problem(gradient, shapes, len(A), prox_y=Box(0, 1 / SHARE), private_y=True)
    )


result = decsp_mpi.launch(node, len(groups))
print(result)


def losses(w):
    return np.logaddexp(0, -ROWS @ w)


exact = minimize(
    lambda v: LAM * v[:2] @ v[:2] / 2 + v[2] + v[3:].mean() / SHARE,
    np.ones(3 + len(ROWS)),
    constraints={"type": "ineq", "fun": lambda v: np.append(v[3:], v[3:] + v[2] - losses(v[:2]))},
    tol=1e-12,
    options={"maxiter": 300},
).x[:2]
error = np.abs(result.x["w"] - exact).max()
print(f"largest difference from SLSQP: {error:.1e}")
assert result.converged and error < 1e-3

usual = minimize(lambda w: LAM * w @ w / 2 + losses(w).mean(), np.zeros(2)).x
figure, panel = plt.subplots(figsize=(6, 3.4), layout="constrained")
ranks = np.linspace(0, 100, len(ROWS))
panel.plot(ranks, -np.sort(-losses(usual)), color="0.6", label="least mean loss")
panel.plot(ranks, -np.sort(-losses(result.x["w"])), label=f"least mean loss of the worst {SHARE:.0%}")
panel.axvline(100 * SHARE, color="k", linewidth=0.5)
panel.set(xlabel="Rows, from the worst to the best (%)", ylabel="Logistic loss")
panel.legend(frameon=False)
figure.savefig("cvar_classifier.png", dpi=90)
