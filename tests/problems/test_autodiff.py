"""Losses in the real PyTorch and JAX, against a saddle point from linear algebra."""

import sys
from contextlib import nullcontext
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

from decsp_mpi import InputError, Problem, check_gradient, prox, solve
from tests.scripts import run_python

BATCHES = 3


def real(name):
    return pytest.importorskip(name, reason=f"{name} is not installed; it is the extra `{name}`")


@pytest.fixture(params=["torch", "jax"])
def library(request):
    module = real(request.param)
    if request.param == "torch":
        return SimpleNamespace(make=Problem.from_torch, array=module.tensor, doubles=nullcontext)
    return SimpleNamespace(make=Problem.from_jax, array=module.numpy.array, doubles=module.enable_x64)


def data_of(rank):
    rng = np.random.default_rng(rank)
    return rng.normal(size=(BATCHES, 4, 3)), rng.normal(size=(BATCHES, 4, 2))


def ridge(library, rank, dtype):
    """Ridge regression with an intercept, with each square written as a maximum over y."""
    A, B = (library.array(part.astype(dtype)) for part in data_of(rank))

    def loss(x, y, batch):
        errors = A[batch] @ x["w"] + x["b"] - B[batch]
        return (y * errors).sum() - (y**2).sum() / 2 + ((x["w"] ** 2).sum() + (x["b"] ** 2).sum()) / 2

    x0 = {"w": library.array(np.ones((3, 2), dtype)), "b": np.zeros(2, dtype)}
    return library.make(loss, x0, library.array(np.zeros((4, 2), dtype)), batches=BATCHES)


@pytest.mark.mpi
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-7), (np.float32, 2e-5)])
@pytest.mark.parametrize("method", ["cdpsvrg", "tree-qn"])
def test_the_saddle_point(comm, library, dtype, error, method):
    with library.doubles() if dtype is np.float64 else nullcontext():
        result = solve(ridge(library, comm.rank, dtype), method)
    A, B = (np.mean(parts, axis=(0, 1)) for parts in zip(*map(data_of, range(comm.size)), strict=True))
    A = np.column_stack([A, np.ones(4)])
    x = np.linalg.solve(A.T @ A + np.eye(4), A.T @ B)
    assert result.converged
    assert_allclose(np.vstack([result.x["w"], result.x["b"]]), x, atol=error)
    assert_allclose(result.y, A @ x - B, atol=error)
    assert result.summary["objective"] == pytest.approx(
        (np.sum((A @ x - B) ** 2) + np.sum(x**2)) / 2, rel=1e-5
    )


def test_check_gradient_passes(library):
    check_gradient(ridge(library, 0, np.float32))


@pytest.mark.parametrize(
    ("loss", "options", "batch", "factor"),
    [
        (lambda x, y, batch: [1, 3][batch] * (x**2).sum(), {"batches": 2}, 1, 6),
        (lambda x, y, batch: (x**2).sum() if x[0] > 0 else 0 * x.sum(), {}, 0, 2),
        (lambda x, y, batch: len(batch) * (x**2).sum().reshape(1), {"sampler": lambda rng: "ab"}, "ab", 4),
        (lambda x, y, batch: {"b0": 1, "b1": 3}[f"b{batch}"] * (x**2).sum(), {"batches": 2}, 1, 6),
        (lambda x, y, seed: seed % 7 * (x**2).sum(), {"sampler": lambda rng: 2**40}, 2**40, 4),
    ],
    ids=[
        "a list of batches",
        "a branch on x",
        "any object as a sample",
        "a key of the batch",
        "a large seed",
    ],
)
def test_ordinary_python_in_a_loss_without_y(library, loss, options, batch, factor):
    problem = library.make(loss, [1, 2], **options)
    grad_x, grad_y = problem.gradient(np.array([1.0, -2.0]), np.zeros(0), batch)
    assert grad_x.tolist() == [factor, -2 * factor] and grad_y.size == 0


class Line(NamedTuple):
    slope: object
    offset: object


def test_a_named_tuple_is_a_dict_outside_the_loss(library):
    start = {"line": Line(library.array([1.0, 2.0]), 3.0)}
    problem = library.make(lambda x, y, _: x["line"].slope.sum() * x["line"].offset, start)
    grad_x, _ = problem.gradient(*problem.unflatten(problem.x0), 0)
    np.testing.assert_equal(grad_x, {"line": {"slope": [3, 3], "offset": 3}})


def test_jax_holds_sliced_data_once_and_compiles_once(caplog):
    jax = real("jax")
    rows = np.random.default_rng(0).normal(size=(6, 50, 7)).astype(np.float32)
    flat, x = jax.numpy.asarray(rows.reshape(-1, 7)), np.ones(7)
    problem = Problem.from_jax(lambda x, y, j: ((flat[50 * j : 50 * j + 50] @ x) ** 2).sum(), x, batches=6)
    problem.gradient(x, np.zeros(0), 0)
    before = sum(array.nbytes for array in jax.live_arrays())
    with jax.log_compiles():
        for batch, own in enumerate(rows):
            assert_allclose(problem.gradient(x, np.zeros(0), batch)[0], 2 * own.T @ own @ x, atol=1e-3)
    assert "XLA compilation" not in caplog.text
    assert sum(array.nbytes for array in jax.live_arrays()) - before <= rows.nbytes


def test_jax_batches_that_differ_in_a_number_share_no_program(monkeypatch):
    real("jax")
    monkeypatch.setattr("decsp_mpi.problems.jax_batches._MOST_PROGRAMS", 2)
    problem = Problem.from_jax(lambda x, y, j: (1 + int(j) / 2**20) * x.sum(), [1.0], batches=3)
    slopes = [problem.gradient(np.ones(1), np.zeros(0), j)[0].item() for j in range(3)]
    assert slopes == [1 + j / 2**20 for j in range(3)]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("penalty", "options"), [(0.0, {"metric": 1}), (0.5, {}), (0.5, {"method": "tree-qn"})]
)
def test_a_frozen_parameter_keeps_rank_0s_value(comm, penalty, options):
    torch = real("torch")
    frozen = torch.nn.Parameter(torch.tensor([0.1 + comm.rank], dtype=torch.float64), requires_grad=False)
    start, scales = {"bias": frozen, "w": torch.zeros(2, dtype=torch.float64)}, torch.tensor([1.0, 50.0])

    def loss(x, y, _):
        return (scales * (x["w"] + x["bias"] - 5) ** 2).sum() / 2

    result = solve(Problem.from_torch(loss, start, prox_x=prox.L1(penalty) if penalty else None), **options)
    assert result.converged and result.x["bias"].tolist() == [0.1]
    assert_allclose(result.x["w"], 4.9 - penalty / scales.numpy(), rtol=1e-6)


@pytest.mark.mpi
def test_ranks_must_freeze_the_same_parameters_and_not_all(comm):
    torch = real("torch")
    start = {"a": torch.nn.Parameter(torch.ones(1), requires_grad=comm.rank == 1), "b": torch.ones(1)}
    with pytest.raises(InputError, match="frozen_arrays"):
        solve(Problem.from_torch(lambda x, y, _: x["a"] ** 2 + x["b"] ** 2, start))
    with pytest.raises(InputError, match="nothing to solve"):
        Problem.from_torch(print, torch.nn.Parameter(torch.ones(1), requires_grad=False))


def test_an_unused_part_has_the_gradient_zero(library):
    problem = library.make(lambda x, y, _: x["a"] ** 2, {"a": 3.0, "b": [1, 1]}, 5.0)
    np.testing.assert_equal(
        problem.gradient(*problem.unflatten(np.full(4, 3.0)), 0), ({"a": 6, "b": [0, 0]}, 0)
    )


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (lambda x, y, _: x**2, r"must be a scalar, but it has the shape \(3,\)"),
        (lambda x, y, _: None, "NoneType"),
        (lambda x, y, _: 1.0, "computed from x and y|JAX scalar"),
    ],
)
def test_a_bad_loss_on_one_rank_is_an_error_on_all(comm, library, loss, words):
    with pytest.raises(InputError, match=f"on rank 2, the loss .*({words})"):
        solve(library.make(loss if comm.rank == 2 else lambda x, y, _: (x**2).sum(), np.ones(3)))


@pytest.mark.parametrize(
    ("x0", "words"),
    [([np.ones(2), np.ones(2)], "list of arrays"), (np.ones(2, np.float16), "half"), ("abc", "real numbers")],
)
def test_bad_starts(library, x0, words):
    with pytest.raises(InputError, match=words):
        library.make(print, x0)


def test_a_module_keeps_its_own_parameters_and_gradients():
    torch = real("torch")
    model, rows = torch.nn.Linear(2, 1), torch.ones(4, 2)
    start = dict(model.named_parameters())
    problem = Problem.from_torch(lambda x, y, _: torch.func.functional_call(model, x, rows).sum(), start)
    with torch.no_grad():
        grad_x, _ = problem.gradient(*problem.unflatten(np.zeros(3)), 0)
    np.testing.assert_equal(grad_x, {"weight": [[4, 4]], "bias": [4]})
    assert model.weight.grad is None
    with pytest.raises(InputError, match="functional_call"):
        check_gradient(Problem.from_torch(lambda x, y, _: model(rows).sum(), start))


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [(6,), (2, 3)])
@pytest.mark.parametrize("kind", ["torch", "jax", "numpy"])
def test_a_plain_gradient_may_return_float32_tensors(comm, backend, kind, dim):
    module, target = real(kind), np.arange(6).reshape(dim) + comm.rank

    def tensor(values):
        if kind == "torch":
            return module.tensor(values, dtype=module.float32, requires_grad=True)
        return getattr(module, "numpy", module).asarray(values, "float32")

    result = solve(Problem(lambda x, y, _: (tensor(x - target + y), tensor(x - y)), dim, dim))
    assert result.converged
    assert_allclose(result.x, (np.arange(6).reshape(dim) + (comm.size - 1) / 2) / 2, atol=2e-5)


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_a_missing_library_is_named(monkeypatch, name):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InputError, match=f"extra `{name}`"):
        getattr(Problem, f"from_{name}")(print, [0.0])


@pytest.mark.launches
def test_neither_is_imported_unasked():
    code = "import sys; from decsp_mpi import *; print({'torch', 'jax', 'matplotlib'} & set(sys.modules))"
    assert run_python("-c", code).stdout == "set()\n"


@pytest.mark.mpi
def test_private_variables(library, comm):
    def loss(x, y, batch):
        return ((x["own"] - x["common"]) ** 2).sum() / 2 + (y * (x["own"] - comm.rank) - y**2 / 2).sum()

    with library.doubles():
        own = library.array(np.zeros(comm.rank))
        x0 = {"own": own, "common": library.array(np.zeros(1))}
        result = solve(library.make(loss, x0, own, private_x=["own"], private_y=True), comm=comm)
    common = np.average(np.arange(comm.size), weights=np.arange(comm.size))
    assert_allclose(result.x["own"], np.full(comm.rank, (common + comm.rank) / 2), atol=1e-7)
    assert_allclose(result.y, result.x["own"] - comm.rank, atol=1e-7)


@pytest.mark.mpi
def test_a_frozen_private_parameter_stays_its_ranks_own(comm):
    torch = real("torch")

    def frozen(value):
        return torch.nn.Parameter(torch.tensor(float(value)), requires_grad=False)

    x0 = {"own": frozen(comm.rank), "common": frozen(10 + comm.rank), "mean": torch.zeros(())}
    problem = Problem.from_torch(
        lambda x, y, _: (x["mean"] - x["own"] - x["common"]) ** 2, x0, private_x=["own"]
    )
    x = solve(problem, comm=comm).x
    assert (x["own"], x["common"]) == (comm.rank, 10) and x["mean"] == pytest.approx(10 + (comm.size - 1) / 2)
