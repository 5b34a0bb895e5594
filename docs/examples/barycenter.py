"""The Wasserstein barycenter of the nodes' histograms: the p that is cheapest to move all of them to.

    min_(p, plans) max_prices  mean_i  <cost, plan_i> + prices_i . (column sums of plan_i - p)

Row k of node i's plan spreads bin k of its histogram, so each row lies on a simplex. The plan and its prices
are private, and only p travels. It is checked against a linear program.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog

import decsp_mpi
from decsp_mpi.prox import Box, Simplex

BINS = 12
places = np.linspace(0, 1, BINS)
cost = (places[:, None] - places) ** 2
histograms = np.array([1e-3 + np.exp(-(((places - peak) / 0.12) ** 2)) for peak in (0.12, 0.3, 0.62, 0.9)])
histograms /= histograms.sum(axis=1, keepdims=True)


def node():
    from mpi4py import MPI

    def gradient(x, prices, batch):
        return {"p": -prices, "plan": cost + prices}, x["plan"].sum(axis=0) - x["p"]

    shapes = {"p": BINS, "plan": (BINS, BINS)}
    sets = {"p": Box(0), "plan": Simplex(histograms[MPI.COMM_WORLD.rank], axis=1)}
    problem = decsp_mpi.Problem(gradient, shapes, BINS, prox_x=sets, private_x=["plan"], private_y=True)
    result = decsp_mpi.solve(problem)
    return result, MPI.COMM_WORLD.allreduce(np.vdot(cost, result.x["plan"]))


result, total = decsp_mpi.launch(node, len(histograms))
print(result)

nodes, same, ones = np.eye(len(histograms)), np.eye(BINS), np.ones(BINS)
row_sums, column_sums = np.kron(nodes, np.kron(same, ones)), np.kron(nodes, np.kron(ones, same))
p_of_each = np.tile(same, (len(nodes), 1))
exact = linprog(
    np.append(np.tile(cost.ravel(), len(nodes)), np.zeros(BINS)),
    A_eq=np.block([[row_sums, 0 * p_of_each], [column_sums, -p_of_each]]),
    b_eq=np.append(histograms, 0 * histograms),
)
error = abs(total - exact.fun)  # The cost, since several barycenters may have it.
print(f"largest difference from the linear program's cost: {error:.1e}")
assert result.converged and error < 1e-7

figure, panel = plt.subplots(figsize=(6, 3.4), layout="constrained")
panel.plot(places, histograms.T, color="0.7")[0].set_label("the nodes' histograms")
panel.bar(places, result.x["p"], 0.8 / BINS, label="their barycenter")
panel.set(xlabel="Place", ylabel="Mass", ylim=(0, 0.55))
panel.legend(frameon=False, ncols=2)
figure.savefig("barycenter.png", dpi=90)
