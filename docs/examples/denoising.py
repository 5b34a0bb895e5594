"""Total-variation denoising of a picture of which each node has taken a noisy shot B_i.

    min_X max_(|Y| <= WEIGHT)  mean_i |X - B_i|^2 / 2 + <Y, DX>

DX holds the differences of neighbouring pixels, down and across, so the maximum is WEIGHT |DX|_1. It is
checked against L-BFGS-B on the dual problem, min |B - D'Y|^2 / 2 with B the mean shot.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, sparse

import decsp_mpi
from decsp_mpi.prox import Box

NODES, SIDE, WEIGHT = 4, 32, 0.15
row, column = np.mgrid[:SIDE, :SIDE] / SIDE
scene = 0.5 * ((abs(row - 0.35) < 0.2) & (abs(column - 0.4) < 0.28))
scene += 0.5 * (np.hypot(row - 0.62, column - 0.6) < 0.26)
shots = scene + np.random.default_rng(0).normal(0, 0.3, (NODES, SIDE, SIDE))


def node():
    from mpi4py import MPI

    shot = shots[MPI.COMM_WORLD.rank]

    def gradient(X, Y, batch):
        divergence = np.diff(Y["down"], axis=0, prepend=0, append=0)
        divergence += np.diff(Y["across"], axis=1, prepend=0, append=0)
        return X - shot - divergence, {"down": np.diff(X, axis=0), "across": np.diff(X, axis=1)}

    edges = {"down": (SIDE - 1, SIDE), "across": (SIDE, SIDE - 1)}
    return decsp_mpi.solve(decsp_mpi.Problem(gradient, (SIDE, SIDE), edges, prox_y=Box(-WEIGHT, WEIGHT)))


result = decsp_mpi.launch(node, NODES)
print(result)

steps, same = np.diff(np.eye(SIDE), axis=0), np.eye(SIDE)
D, B = sparse.vstack([sparse.kron(steps, same), sparse.kron(same, steps)]).tocsr(), shots.mean(axis=0).ravel()


def dual(y):
    picture = B - y @ D
    return picture @ picture / 2, -D @ picture


bounds = [(-WEIGHT, WEIGHT)] * D.shape[0]
y = optimize.minimize(dual, np.zeros(D.shape[0]), jac=True, bounds=bounds, tol=1e-16).x
error = np.abs(result.x.ravel() - (B - y @ D)).max()
print(f"largest difference from L-BFGS-B: {error:.1e}")
assert result.converged and error < 1e-5

pictures = {
    "Scene": scene,
    "One node's shot": shots[0],
    "Mean shot": shots.mean(axis=0),
    "Denoised": result.x,
}
figure, panels = plt.subplots(1, 4, figsize=(9, 2.6), layout="constrained")
for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
    panel.imshow(picture, cmap="gray", vmin=-0.2, vmax=1.2)
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("denoising.png", dpi=90)
