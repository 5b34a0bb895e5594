"""The MPI iterates equal those of the serial matrix form, round by round."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import RobustLogistic, local_data, solve
from decsp_mpi.methods import built_in_method
from tests.methods.gossip import serial

pytestmark = pytest.mark.mpi

BATCHES = 4


def both(comm, lam, beta, radii, z0=None, bits=4, probabilities=None):
    parts = serial.shards(*serial.rows(), comm.size)
    data = local_data(*parts[comm.rank], comm=comm, partition="contiguous")
    problem = RobustLogistic(data, lam=lam, beta=beta, radius_x=radii[0], radius_y=radii[1], batches=BATCHES)
    problem.probabilities = probabilities
    model = serial.Logistic(parts, BATCHES, lam, beta)
    z0 = np.zeros(2 * model.d) if z0 is None else z0
    return problem, serial.Network(model, serial.ring(comm.size), z0, bits, radii, probabilities)


def recorded(problem, name, comm, **settings):
    """The result, and this node's z after every round."""
    path = []

    class Recording(built_in_method(name)):
        def step(self):
            super().step()
            path.append(self.z.copy())

    return solve(problem, Recording, comm, topology="ring", tol=0, monitor_every=0, **settings), path


def pairs(steps):
    return [(steps[f"{name}_x"], steps[f"{name}_y"]) for name in ("s", "gamma", "alpha")]


@pytest.mark.parametrize(
    ("bits", "tau", "probabilities"), [(4, 1, None), (2.5, 3, None), (8, 1, np.array([0.1, 0.2, 0.3, 0.4]))]
)
def test_cdpsvrg(comm, backend, bits, tau, probabilities):
    radii = 0.6, 0.002
    problem, network = both(comm, 0.05, 2.0, radii, bits=bits, probabilities=probabilities)
    result, path = recorded(problem, "cdpsvrg", comm, rounds=30, bits=bits, local_steps=tau)
    assert len(path) == 30
    for z in path:
        network.round(*pairs(result.config["setup"]["steps"]), ref_prob=1 / BATCHES, tau=tau)
        assert_allclose(z, network.z[comm.rank], rtol=0, atol=1e-11)
    assert_allclose([np.linalg.norm(part) for part in np.split(path[-1], 2)], radii)


def test_crdpsg_across_restarts(comm, backend):
    """The steps and stage lengths here come straight from the paper's formulas."""
    lam = beta = 50.0
    radii = math.sqrt(2 * math.log(2) / lam), 1.0
    start = serial.stream("start").uniform(size=14)
    z0 = np.concatenate(list(map(serial.project, np.split(start, 2), radii)))
    problem, network = both(comm, lam, beta, (100.0, 1.0), z0)
    network.radii = radii
    # Over several stages, the quantizer's jumps would blow the two versions' rounding errors up.
    first_stage = solve(problem, "crdpsg", comm, topology="ring", steps="theory", rounds=0).summary["steps"]
    total = first_stage["stage_rounds"] + 50
    result, path = recorded(problem, "crdpsg", comm, rounds=total, steps="theory", init="random")

    c = result.config["setup"]["constants"]
    L, delta = max(c["Lxx"], c["Lyy"], c["Lxy"]), 7 / 4**4
    kf, spectrum = L / min(c["mu_x"], c["mu_y"]), np.linalg.eigvalsh(np.eye(comm.size) - network.W)
    kg, lmax = spectrum[-1] / spectrum[1], spectrum[-1]
    rho = (1 - 2**-0.5) / kf**2 * min(1 / 8, 1 / (16 * (1 + delta) ** 2 * kg), 1 / (4 * (1 + delta)))
    expected, stage = [], 0
    while len(expected) < len(path):
        s = 1 / (4 * L * kf * 2 ** (stage / 2))
        b = np.array([c["mu_x"], c["mu_y"]]) * s - 4 * s**2 * c["Lxy"] ** 2
        gamma, alpha = b / (2 * (1 + delta) ** 2 * lmax), b / (1 + delta)
        M = 1 - delta**0.5 * alpha / (1 - gamma * lmax / 2)
        rounds = np.log(max(*(3 * M + 6 * delta**0.5), 3) / M.min()) / -np.log(1 - rho / 2 ** (stage / 2))
        for _ in range(math.ceil(rounds)):
            network.round((s, s), gamma, alpha)
            expected.append(network.z[comm.rank])
        network.restart()
        expected.append(network.z[comm.rank])  # The restart's exact message is a round too.
        stage += 1
    assert result.summary["steps"]["stage"] >= 1
    assert_allclose(path, expected[: len(path)], rtol=0, atol=1e-11)

    restarts = result.summary["steps"]["stage"]
    quantized = 2 * (4 + math.ceil(7 * 5 / 8))
    if comm.rank == 0:
        assert set(result.traffic["bytes"]) == {restarts * 14 * 8 + (total - restarts) * quantized}


def test_gradients_are_counted_in_samples(comm):
    data = local_data(*serial.rows(count=20), comm=comm)

    def count(method, batches, **settings):
        problem = RobustLogistic(data, batches=batches)
        result = solve(problem, method, comm, steps="plain", rounds=7, tol=0, **settings)
        return result.trace["gradients"][-1] / comm.size - 20 / batches  # One batch probes the codec.

    assert count("crdpsg", 4) == 7 * 5
    assert count("cdpsvrg", 1) == 7 * 20
    assert count("cdpsvrg", 4, ref_prob=1) == 20 + 7 * (2 * 5 + 20)
