"""The compiled kernels compute what their NumPy twins do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from decsp_mpi import InputError, kernels


def operator(backend, kind, dense):
    rng, operators = np.random.default_rng(0), kernels.load("operators", backend)
    matrix = rng.normal(size=(57, 19)) * (rng.random((57, 19)) < 0.15)
    starts, labels, csr = np.array([0, 19, 38, 57]), rng.choice([-1.0, 1.0], 57), sparse.csr_array(matrix)
    parts = (matrix, None, None) if dense else (csr.data, csr.indices, csr.indptr.astype(np.int64))
    batches = operators.Batches(*parts, 19, starts)
    if kind == "Affine":
        return operators.Affine(batches, rng.normal(size=(3, 19)))
    return getattr(operators, kind)(batches, labels, 0.3, 0.2, 0.4)


@pytest.mark.parametrize("optimistic", [False, True])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("kind", ["Logistic", "Auc", "Affine"])
def test_rounds(kind, dense, optimistic):
    outcomes = []
    for backend in ("compiled", "numpy"):
        F, rng = operator(backend, kind, dense), np.random.default_rng(1)
        oracle = kernels.load("oracles", backend).VarianceReduced(F, np.array([0.2, 0.3, 0.5]), rng, 0.4)
        proximal = kernels.load("proximal", backend)
        proxes = (
            proximal.Shrink(10, 0.1, 0.2, None, None, 1.5),
            proximal.Callback(F.size - 10, lambda v, s: v / (1 + s)),
        )
        iterate = kernels.load("iterate", backend).Iterate(rng.normal(size=F.size), *proxes)
        iterate.set_steps((0.05, 0.02), (0.9, 0.7), (0.5, 0.3), 3, optimistic)
        oracle.refer_to(iterate.z)
        for _ in range(10):
            iterate.descend(oracle)
            change = iterate.propose(oracle.draw(iterate.z))
            iterate.correct(0.9 * change, 0.1 * rng.normal(size=F.size))
        outcomes.append(
            np.concatenate([iterate.z, iterate.D, iterate.H, iterate.E, iterate.activity, [F.samples]])
        )
    assert_allclose(*outcomes, rtol=1e-10, atol=1e-12)


def test_compiled_kernels_refuse_arrays_that_they_would_overrun():
    F = operator("compiled", "Logistic", dense=True)
    with pytest.raises(ValueError, match="38 entries"):
        F.mean(np.zeros(37), np.zeros(38))
    with pytest.raises(TypeError):
        F.mean(np.zeros(76)[::2], np.zeros(38))
    with pytest.raises(IndexError):
        F.add(3, np.zeros(38), 1.0, np.zeros(38))


def test_the_choice_of_back_end(monkeypatch):
    monkeypatch.delenv("DECSP_KERNELS", raising=False)
    assert kernels.backend() == "compiled"
    monkeypatch.setenv("DECSP_KERNELS", "fortran")
    with pytest.raises(InputError, match="DECSP_KERNELS"):
        kernels.backend()
