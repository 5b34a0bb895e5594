"""A PyTorch model that ranks positives above negatives, although no node holds both classes.

The ranking loss, the mean of (1 - s(p) + s(n))^2 over all pairs of a positive p and a negative n, needs rows
of two nodes at once. As a saddle point it needs one row at a time:

    min_(s, u, v) max_y  mean_p (s(p) - u)^2 + mean_n (s(n) - v)^2 + 2 y (1 - mean_p s(p) + mean_n s(n)) - y^2

It runs in float32, and is checked against least squares on all the pairs.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

import decsp_mpi

NODES, FEATURES = 4, 6
rng = np.random.default_rng(0)
mixing, shift = np.eye(FEATURES) + rng.normal(0, 0.3, (FEATURES, FEATURES)), rng.normal(0, 0.7, FEATURES)
rows = rng.normal(size=(NODES, 100, FEATURES)) @ mixing
rows[0] += shift  # Node 0 has the positives, and the others have the negatives.


def node():
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank
    features = torch.tensor(rows[rank], dtype=torch.float32)
    centre, sign, share = ("u", -1, NODES) if rank == 0 else ("v", 1, NODES / (NODES - 1))
    torch.manual_seed(0)
    model = torch.nn.Linear(FEATURES, 1, bias=False)

    def loss(x, y, batch):
        scores = torch.func.functional_call(model, x["model"], features)
        return share * torch.mean((scores - x[centre]) ** 2 + 2 * y * sign * scores) + 2 * y - y**2

    x0 = {"model": dict(model.named_parameters()), "u": 0.0, "v": 0.0}
    return decsp_mpi.solve(decsp_mpi.Problem.from_torch(loss, x0, y0=0.0))


result = decsp_mpi.launch(node, NODES)
print(result)

positives, negatives = rows[0], rows[1:].reshape(-1, FEATURES)
pairs = (positives[:, None] - negatives).reshape(-1, FEATURES)
exact, found = np.linalg.lstsq(pairs, np.ones(len(pairs)), rcond=None)[0], result.x["model"]["weight"][0]
error = np.abs(found - exact).max()
print(f"largest difference from least squares on the pairs: {error:.1e}")
assert result.converged and error < 1e-4

figure, panel = plt.subplots(figsize=(4.8, 4), layout="constrained")
for w, name, style in ((found, "four nodes", "-"), (exact, "all pairs", "k:"), (shift, "mean shift", "--")):
    order = np.argsort(-np.concatenate([positives, negatives]) @ w)
    hits = order < len(positives)
    label = f"{name}: AUC {np.mean(pairs @ w > 0):.3f}"
    panel.plot(np.cumsum(~hits) / len(negatives), np.cumsum(hits) / len(positives), style, label=label)
panel.set(xlabel="False positive rate", ylabel="True positive rate")
panel.legend(frameon=False)
figure.savefig("torch_auc.png", dpi=90)
