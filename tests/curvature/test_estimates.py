"""Jacobian products, Krylov methods and a probe's estimates, against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import Problem
from decsp_mpi.curvature.batches import batch_curvatures
from decsp_mpi.curvature.estimates import Probe
from decsp_mpi.curvature.jacobian import DOUBLE, SINGLE, Jacobian, usual_move
from decsp_mpi.curvature.krylov import gmres
from decsp_mpi.curvature.metric import no_metrics
from decsp_mpi.prox import Simplex

RNG = np.random.default_rng(0)
A, B = np.diag([1.0, 2, 3, 40]) + 0.5, RNG.normal(size=(4, 3))


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("kind", "precision", "error"), [(np.float64, DOUBLE, 1e-5), (np.float32, SINGLE, 1e-2)]
)
def test_a_product_at_any_scale(scale, kind, precision, error):
    def operator(z):
        return np.exp(z / scale).astype(kind).astype(float)

    z, direction = scale * np.array([0.5, -1, 1]), np.array([0.6, 0.48, 0.64])
    jacobian = Jacobian(operator, z, operator(z))
    move = jacobian.fitting_move(direction, slice(None), np.linalg.norm(z), precision, operator(z))
    assert_allclose(jacobian.product(direction, move), np.exp(z / scale) * direction / scale, rtol=error)


def test_a_product_at_the_edge_of_the_domain_stays_inside():
    def operator(z):
        return 2 * z if z.min() >= 0 else z * np.nan

    jacobian = Jacobian(operator, np.array([0.0, 1]), np.array([0.0, 2]), lambda z: z.clip(0))
    assert_allclose(jacobian.product(np.array([-1.0, 1]), usual_move(DOUBLE)), [-1, 2], rtol=1e-6)


def test_gmres_solves_a_skew_system():
    matrix, b = np.block([[A, B], [-B.T, np.eye(3)]]), np.ones(7) / 7**0.5
    solution, rest, slope = gmres(matrix.__matmul__, b, 7, 0, 0)
    assert_allclose([*solution, *rest], [*np.linalg.solve(matrix, b), *np.zeros(7)], atol=1e-12)
    assert slope == pytest.approx(np.linalg.svd(matrix)[1][-1])


def probe(**options):
    problem = Problem(lambda x, y, j: ((1 + j) * A @ x + B @ y, x @ B - 2 * y), 4, 3, batches=3, **options)
    blocks = problem.variable_blocks()
    patterns = {block: np.arange(1, 1 + block.size) / block.size for block in blocks}
    operator = problem.make_operator(RNG)
    return Probe(operator, DOUBLE, None, lambda: patterns, no_metrics(blocks), np.ones(7), None), *blocks


def test_spectra_and_coupling():
    found, x, y = probe()
    assert_allclose(found.spectrum(x), 2 * np.linalg.eigvalsh(A), rtol=1e-6)
    assert_allclose(found.spectrum(y), 2, rtol=1e-6)
    assert found.coupling() == pytest.approx(np.linalg.norm(B, 2), rel=1e-6)
    assert found.modulus(x) == pytest.approx(2 * np.linalg.eigvalsh(A)[0], rel=1e-3)


def test_each_batch_has_its_own_curvature():
    expected = np.arange(1, 4) * np.linalg.norm(A, 2), [2] * 3, [np.linalg.norm(B, 2)] * 3
    assert_allclose(batch_curvatures(probe()[0]), expected, rtol=0.15)


def test_only_directions_in_a_simplex_count():
    found, x, _ = probe(prox_x=Simplex())
    centring = np.eye(4) - 1 / 4
    assert found.spectrum(x).max() == pytest.approx(np.linalg.norm(2 * centring @ A @ centring, 2), rel=1e-6)
