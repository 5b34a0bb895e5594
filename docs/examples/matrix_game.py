"""A matrix game whose payoffs no single node knows.

    min_x max_y  x'Ay,   with x and y mixed strategies, and A the mean of the nodes' noisy estimates A_i

It is checked against the game's linear program.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog

import decsp_mpi
from decsp_mpi.prox import Simplex

NODES, ROWS, COLUMNS = 4, 8, 10
rng = np.random.default_rng(0)
estimates = rng.normal(size=(ROWS, COLUMNS)) + 0.5 * rng.normal(size=(NODES, ROWS, COLUMNS))


def node():
    from mpi4py import MPI

    A = estimates[MPI.COMM_WORLD.rank]

    def gradient(x, y, batch):
        return A @ y, x @ A

    return decsp_mpi.solve(decsp_mpi.Problem(gradient, ROWS, COLUMNS, prox_x=Simplex(), prox_y=Simplex()))


result = decsp_mpi.launch(node, NODES)
print(result)


def best_strategy(losses):
    """With all losses positive, u = x / value maximizes sum(u) under losses'u <= 1."""
    u = linprog(-np.ones(len(losses)), (losses - losses.min() + 1).T, np.ones(losses.shape[1])).x
    return u / u.sum()


A = estimates.mean(axis=0)
x, y = best_strategy(A), best_strategy(-A.T)
error = max(np.abs(result.x - x).max(), np.abs(result.y - y).max())
print(f"largest difference from the linear program: {error:.1e}")
assert result.converged and error < 1e-6

figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for panel, found, exact, player in ((panels[0], result.x, x, "Row"), (panels[1], result.y, y, "Column")):
    panel.bar(range(found.size), found, label="four nodes")
    panel.plot(exact, "k_", markersize=14, label="linear program")
    panel.set(xlabel=f"{player} player's move", ylabel="Probability", ylim=(0, 1.35 * found.max()))
panels[0].legend(frameon=False)
result.plot(ax=panels[2])
figure.savefig("matrix_game.png", dpi=90)
