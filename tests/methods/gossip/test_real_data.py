"""C-DPSVRG against saddle points that were computed elsewhere."""

import pytest

from decsp_mpi import RobustLogistic, load_data, solve

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    ("file", "solution", "parameters"),
    [
        ("a4a", "a4a_lam10_beta10", {}),
        ("a4a", "a4a_lam0.01_beta10", {"lam": 0.01}),
        ("a4a", "a4a_lam0.001_beta10", {"lam": 0.001}),
        ("a4a", "a4a_lam0.01_beta10_rx1_ry0.001", {"lam": 0.01, "radius_x": 1, "radius_y": 0.001}),
        ("phishing", "phishing_lam10_beta10", {}),
        ("phishing", "phishing_lam0.01_beta10", {"lam": 0.01}),
        ("ijcnn1.bz2", "ijcnn1_lam10_beta10", {}),
        ("ijcnn1.bz2", "ijcnn1_lam0.001_beta10", {"lam": 0.001}),
    ],
)
def test_known_saddle_points(comm, shared_data, file, solution, parameters):
    problem = RobustLogistic(load_data(shared_data / file, comm=comm), **parameters)
    result = solve(problem, comm=comm, reference=shared_data / f"solutions/{solution}.txt")
    assert result.converged
    assert result.summary["distance"] <= 1e-12
    # With 90% of one class, a far perturbation beats the stationary one.
    assert ("saddle point is only local" in result.message) == (solution == "ijcnn1_lam0.001_beta10")


@pytest.mark.parametrize("topology", ["torus", "ring"])
def test_rows_sorted_by_label_on_fewer_ranks(comm, shared_data, topology):
    part = comm.Split(comm.rank == 0)
    problem = RobustLogistic(load_data(shared_data / "a4a", comm=part, partition="label"), lam=0.01)
    reference = shared_data / "solutions/a4a_lam0.01_beta10.txt"
    assert solve(problem, comm=part, topology=topology, reference=reference).summary["distance"] <= 1e-12
    part.Free()


def test_phishing_loses_concavity(comm, shared_data):
    result = solve(RobustLogistic(load_data(shared_data / "phishing", comm=comm), lam=0.001), comm=comm)
    assert result.stop_reason == "stalled"
    assert "not concave in y" in result.message
