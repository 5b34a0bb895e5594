"""A classifier with the fewest false alarms among those that rarely miss a positive.

    min_(w, b) max_(y >= 0)  L_neg(w, b) + y (L_pos(w, b) - LIMIT)

L_neg and L_pos are the mean logistic losses of the two classes, over all nodes. The multiplier y enforces
L_pos <= LIMIT. It is checked against SLSQP on the constrained problem.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

import decsp_mpi
from decsp_mpi.prox import Box

NODES, LIMIT = 4, 0.1
rng = np.random.default_rng(0)
sites = rng.normal(0, 0.3, (NODES, 1, 2))  # Each node measures with an offset of its own.
negatives = sites + rng.normal(size=(NODES, 150, 2))
positives = sites + rng.normal([2, 1.5], [1, 0.7], (NODES, 25, 2))


def node():
    from mpi4py import MPI

    neg, pos = negatives[MPI.COMM_WORLD.rank], positives[MPI.COMM_WORLD.rank]

    def gradient(x, y, batch):
        neg_scores, pos_scores = neg @ x["w"] + x["b"], pos @ x["w"] + x["b"]
        up, down = expit(neg_scores) / len(neg), y * expit(-pos_scores) / len(pos)
        grad_x = {"w": up @ neg - down @ pos, "b": up.sum() - down.sum()}
        return grad_x, np.logaddexp(0, -pos_scores).mean() - LIMIT

    return decsp_mpi.solve(decsp_mpi.Problem(gradient, {"w": 2, "b": ()}, (), prox_y=Box(lower=0)))


result = decsp_mpi.launch(node, NODES)
print(result)


def loss(rows, sign, wb):
    return np.logaddexp(0, -sign * (rows @ wb[:2] + wb[2])).mean()


few_misses = {"type": "ineq", "fun": lambda wb: LIMIT - loss(positives, 1, wb)}
exact = minimize(lambda wb: loss(negatives, -1, wb), np.zeros(3), constraints=few_misses, tol=1e-14).x
found = np.append(result.x["w"], result.x["b"])
error = np.abs(found - exact).max()
print(f"largest difference from SLSQP: {error:.1e}")
assert result.converged and error < 1e-5

usual = minimize(lambda wb: 150 * loss(negatives, -1, wb) + 25 * loss(positives, 1, wb), np.zeros(3)).x
figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
panel.plot(*negatives.reshape(-1, 2).T, ".", color="0.7", label="negatives")
panel.plot(*positives.reshape(-1, 2).T, "x", color="C3", markersize=4, label="positives")
for wb, name, dashes in ((usual, "logistic regression", "--"), (found, "Neyman-Pearson", "-")):
    missed = np.mean(positives @ wb[:2] + wb[2] < 0)
    panel.axline((0, -wb[2] / wb[1]), slope=-wb[0] / wb[1], ls=dashes, label=f"{name}: misses {missed:.0%}")
panel.set(xlabel="Feature 1", ylabel="Feature 2")
panel.legend(loc="lower left")
figure.savefig("neyman_pearson.png", dpi=90)
