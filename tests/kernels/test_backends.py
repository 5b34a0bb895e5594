"""The compiled kernels compute what their NumPy twins do."""

import inspect
import re
import typing

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit

from decsp_mpi import InputError, kernels
from decsp_mpi.kernels import interface


def operator(backend, kind, dense):
    rng, operators = np.random.default_rng(0), kernels.load(backend)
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
        oracle = kernels.load(backend).VarianceReduced(F, np.array([0.2, 0.3, 0.5]), rng, 0.4)
        proximal = kernels.load(backend)
        proxes = (
            proximal.Shrink(10, 0.1, 0.2, None, None, 1.5),
            proximal.UserProx(F.size - 10, lambda v, s: v / (1 + s)),
        )
        iterate = kernels.load(backend).Iterate(rng.normal(size=F.size), *proxes)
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


@pytest.mark.parametrize("width", [1, 15, 16, 37, 600])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("kind", ["Logistic", "WholeLogistic", "Auc"])
def test_batches_of_any_length(kind, dense, width):
    rng, starts = np.random.default_rng(width), np.cumsum([0, 1, 3, 4, 32, 33, 71])
    matrix, labels = rng.normal(size=(starts[-1], width)), rng.choice([-1.0, 2.0], starts[-1])
    csr, values = sparse.csr_array(matrix), []
    parts = (matrix, None, None) if dense else (csr.data, csr.indices, csr.indptr.astype(np.int64))
    for backend in map(kernels.load, ("compiled", "numpy")):
        F = getattr(backend, kind)(backend.Batches(*parts, width, starts), labels, 0.3, 0.2, 0.4)
        values.append(np.zeros((F.batches, F.size)))
        for batch, out in enumerate(values[-1]):
            F.add(batch, np.cos(np.arange(F.size)) / width, 0.7, out)
    assert_allclose(*values, rtol=1e-10, atol=1e-12)


def test_the_series_for_the_logistic_function_is_exact_to_rounding():
    margins = np.append(np.random.default_rng(0).normal(size=999) * np.geomspace(1e-3, 200, 999), [1e9, -1e9])
    size, compiled = margins.size, kernels.load("compiled")
    rows = compiled.Batches(np.eye(size), None, None, size, np.array([0, size]))
    F = interface.evaluate(
        compiled.WholeLogistic(rows, np.ones(size), 1, 0, 0), np.append(margins, 0 * margins)
    )
    assert_allclose(-F[:size], expit(-margins), rtol=1e-15, atol=1e-300)


@pytest.mark.parametrize("spread", [0, 3, 1000])
@pytest.mark.parametrize("rows", [1, 33, 70_001])
def test_the_logistic_loss(backend, spread, rows):
    rng = np.random.default_rng(0)
    scores, signs = spread * rng.normal(size=rows), rng.choice([-1.0, 1.0], rows)
    weights = np.where(np.arange(rows) % 500 == 32, 2.5, 1)
    expected = weights @ np.logaddexp(0, -signs * (scores + 1e-3))
    assert kernels.load().logistic_loss(scores, signs * weights, 1e-3) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("width", [1, 15, 16, 37, 600])
def test_a_dense_row_has_the_same_score_in_any_company(width):
    def scores(rows):
        return kernels.load("compiled").Batches(rows, None, None, width, np.array([0, len(rows)])).times(x)

    x, *rows = np.random.default_rng(width).normal(size=(12, width))
    assert_array_equal(scores(np.array(rows)), [scores(row[None])[0] for row in rows])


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


def members(protocol):
    """Its attributes, and its methods with their parameters' names."""
    names = [name for base in protocol.__mro__ for name in getattr(base, "__annotations__", {})]
    functions = inspect.getmembers(protocol, inspect.isfunction)
    return names, {name: parameters(function) for name, function in functions if not name.startswith("_")}


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


@pytest.mark.parametrize("name", members(interface.Kernels)[1])
def test_the_compiled_kernels_follow_their_protocols(name):
    """mypy checks the NumPy kernels, but cannot see into these."""
    made, declared = getattr(kernels.load("compiled"), name), getattr(interface.Kernels, name)
    if isinstance(made, type):
        attributes, methods = members(typing.get_type_hints(declared)["return"])
        assert all(hasattr(made, attribute) for attribute in attributes)
        assert {method: parameters(getattr(made, method)) for method in methods} == methods
    try:  # A compiled constructor shows no signature, but it does object to a wrong call.
        made(**dict.fromkeys(parameters(declared)))
    except (TypeError, AttributeError) as error:
        assert not re.search("keyword|positional|takes (no|exactly|at)", str(error))
