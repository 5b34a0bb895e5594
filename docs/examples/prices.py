"""Power plants share a day's demand by prices. Each node knows one plant's costs and one town's demand.

    min_(0 <= x <= capacity) max_y  sum_i sum_t  a_i x_it + b_i x_it^2 / 2 + y_t (demand_it - x_it)

x_it is plant i's output in hour t, which is private to its node. Only y travels, and y_t comes out as that
hour's price. It is checked against the price at which supply meets demand, found hour by hour with a root
finder.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import decsp_mpi
from decsp_mpi.prox import Box

PLANTS = ["hydro", "nuclear", "gas", "oil"]
a, b = np.array([5.0, 12, 30, 60]), np.array([0.2, 0.1, 0.5, 1])
capacity = np.array([30.0, 50, 50, 40])
hours = np.arange(24)
demand = np.array([15 + 25 * np.exp(-(((hours - peak) / 4.5) ** 2)) for peak in (9, 17, 18, 19)])


def node():
    from mpi4py import MPI

    i = MPI.COMM_WORLD.rank

    def gradient(output, price, batch):
        return a[i] + b[i] * output - price, demand[i] - output

    problem = decsp_mpi.Problem(gradient, hours.size, hours.size, prox_x=Box(0, capacity[i]), private_x=True)
    result = decsp_mpi.solve(problem)
    return result, np.array(MPI.COMM_WORLD.gather(result.x))  # The outputs meet only for the picture.


result, outputs = decsp_mpi.launch(node, len(PLANTS))
print(result)


def supply(price):
    return np.clip((price - a) / b, 0, capacity)


exact = np.array([brentq(lambda p, d: supply(p).sum() - d, 0, 200, total) for total in demand.sum(axis=0)])
error = max(np.abs(result.y - exact).max(), np.abs(outputs.T - supply(exact[:, None])).max())
print(f"largest difference from the clearing prices and outputs: {error:.1e}")
assert result.converged and error < 1e-4

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.stackplot(hours, outputs, labels=PLANTS, alpha=0.8)
left.plot(hours, demand.sum(axis=0), "k.", label="demand")
left.set(xlabel="Hour", ylabel="Output (MW)", ylim=(0, 180))
left.legend(loc="upper left", ncols=2, frameon=False)
right.plot(hours, result.y, label="four nodes")
right.plot(hours, exact, "k.", label="root finder")
right.set(xlabel="Hour", ylabel="Price per MWh")
right.legend(frameon=False)
figure.savefig("prices.png", dpi=90)
