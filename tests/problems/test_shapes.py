"""Matrices and dicts as variables."""

import json

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from decsp_mpi import InputError, Problem, check_gradient, check_prox, load_result, solve
from decsp_mpi.prox import L1, Ball, Box, Simplex
from decsp_mpi.variables import Shape, arrays_in, flattened, mapped

DIM_X, DIM_Y = {"w": (2, 3), "b": (), "deep": {"v": 2}}, (3, 2)


def random_dim(rng, depth=2):
    if depth and rng.random() < 0.5:
        return {key: random_dim(rng, depth - 1) for key in rng.permutation(list("abc"))[: rng.integers(1, 4)]}
    return tuple(rng.integers(0, 4, rng.integers(4)))


@pytest.mark.parametrize("seed", range(30))
def test_any_form_comes_back_from_its_flat_vector(seed):
    rng = np.random.default_rng(seed)
    dim = random_dim(rng)
    layout, value = Shape(dim), mapped(rng.standard_normal, dim)
    flat = layout.flat(value, "x")
    assert_array_equal(flat, flattened(value))
    again = Shape(json.loads(json.dumps(layout.to_json())))
    np.testing.assert_equal(again.shaped(flat), value)
    rows = np.stack([flat, 2 * flat])
    np.testing.assert_equal(layout.shaped(rows), mapped(lambda v: np.stack([v, 2 * v]), value))
    assert_array_equal(flattened(layout.shaped(rows), 1), rows)


def target_of(rank):
    rng = np.random.default_rng(rank)
    return {"w": rng.normal(size=(2, 3)), "b": rng.normal(), "deep": {"v": rng.normal(size=2)}}


def game(rank, dim_x=DIM_X, **options):
    """|x - target|^2/2 + trace(w y) - |y|^2/2, so that y = w' and w = its target / 2."""
    target = target_of(rank)

    def gradient(x, y, batch):
        grad_x = mapped(np.subtract, x, target)
        return grad_x | {"w": grad_x["w"] + y.T}, x["w"].T - y

    def objective(x, y):
        squares = sum(np.sum(part**2) for part in arrays_in(mapped(np.subtract, x, target)))
        return (squares - np.sum(y**2)) / 2 + np.trace(x["w"] @ y)

    return Problem(gradient, dim_x, DIM_Y, objective=objective, **options)


def mean_target(nodes):
    return mapped(lambda *parts: np.mean(parts, axis=0), *map(target_of, range(nodes)))


@pytest.mark.mpi
@pytest.mark.parametrize("steps", ["auto", "plain"])
def test_the_result_has_the_shapes_and_the_file_is_flat(comm, common_path, backend, steps):
    dim_x = dict(reversed(DIM_X.items())) if comm.rank % 2 else DIM_X  # Their order must not matter.
    problem, path = game(comm.rank, dim_x, x0=target_of(9), y0=1), common_path / "shaped.h5"
    check_gradient(problem)
    solve(problem, out=path, steps=steps, rounds=5)
    result, mean = solve(problem, out=path, steps=steps, resume=True), mean_target(comm.size)
    flat = [mean["b"], *mean["deep"]["v"], *mean["w"].ravel() / 2]
    for one in (result, load_result(path)):
        assert one.converged and list(one.x) == list(DIM_X)
        mapped(lambda *both: assert_allclose(*both, atol=1e-7), one.x, mean | {"w": mean["w"] / 2})
        assert_allclose(one.y, mean["w"].T / 2, atol=1e-7)
        assert_array_equal(one.z, problem.flatten(one.x, one.y))
    assert_allclose(one.nodes_x["w"], [one.x["w"]] * comm.size, atol=1e-6)
    assert one.nodes_y.shape == (comm.size, 3, 2) and one.nodes_x["b"].shape == (comm.size,)
    objectives = [game(rank).objective(one.x, one.y) for rank in range(comm.size)]
    assert one.summary["objective"] == pytest.approx(np.mean(objectives))
    with h5py.File(path, locking=False) as file:
        assert_allclose(file["x"], flat, atol=1e-7)
        assert file["nodes/y"].shape == (comm.size, 6)


def shrink_singular_values(matrix, step):
    u, values, vt = np.linalg.svd(matrix, full_matrices=False)
    return u * np.maximum(values - step / 2, 0) @ vt


MATRIX = np.array([[3.0, -0.2, 1.0], [-2.0, 0.4, 0.1]])


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("prox", "expected"),
    [
        (shrink_singular_values, shrink_singular_values(MATRIX, 1)),
        (Ball(1), MATRIX / np.linalg.norm(MATRIX)),
        (Box([[0], [-1]], [1, 2, 0.5]), [[1, 0, 0.5], [-1, 0.4, 0.1]]),
        (Simplex(3), [[2.5, 0, 0.5], [0, 0, 0]]),
    ],
)
def test_the_prox_of_a_matrix(comm, prox, expected):
    check_prox(prox, (2, 3))
    assert_allclose(prox(MATRIX, 1.0), expected)
    result = solve(Problem(lambda x, y, _: x - MATRIX, (2, 3), 0, prox_x=prox))
    assert_allclose(result.x, expected, atol=1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{"metric": "diagonal"}, {"steps": "plain"}])
def test_a_prox_for_each_key(comm, backend, options):
    scale, proxes = np.array([1.0, 3.0, 30.0]), {"w": L1(1.5), "c": Box(upper=1)}
    dim = {"w": (2, 3), "b": (), "c": 2}
    check_prox(proxes, dim)

    def gradient(x, y, batch):
        return {"w": scale * (x["w"] - MATRIX), "b": x["b"] - 7, "c": x["c"] - [5, -5]}

    result = solve(Problem(gradient, dim, 0, prox_x=proxes, objective=lambda x, y: 0), **options)
    expected = np.sign(MATRIX) * np.maximum(np.abs(MATRIX) - 1.5 / scale, 0)
    assert_allclose(result.z, [7, 1, -5, *expected.ravel()], atol=1e-5)
    assert result.summary["objective"] == pytest.approx(1.5 * np.abs(expected).sum(), rel=1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"gradient": lambda x, y, _: ({"w": x["w"].T}, y)}, r"grad_x\['w'\] .* \(2, 3\), but .* \(3, 2\)"),
        ({"gradient": lambda x, y, _: ({"W": x["w"]}, y)}, r"keys \['w'\], but it has the keys \['W'\]"),
        ({"gradient": lambda x, y, _: (x["w"], y)}, "grad_x must be a dict"),
        ({"gradient": lambda x, y, _: (x, {"y": y})}, "grad_y must be real numbers .* dict"),
        ({"gradient": lambda x, y, _: (x, 1j * y)}, "complex"),
        ({"prox_x": lambda v, step: v["w"]}, "the value of prox_x must be a dict"),
        ({"prox_x": {"w": lambda v, step: v.ravel()}}, r"the value of prox_x\['w'\] must be an array"),
        ({"objective": lambda x, y: x["w"]}, "the objective must be a scalar"),
    ],
)
def test_a_wrong_form_on_one_rank_is_an_error_on_all(comm, wrong, words):
    right = {"gradient": lambda x, y, _: (x, -y), "dim_x": {"w": (2, 3)}, "dim_y": 2}
    with pytest.raises(InputError, match=f"on rank 1, .*{words}"):
        solve(Problem(**right | (wrong if comm.rank == 1 else {})))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dim_x": (2, -1)}, "dim_x is"),
        ({"dim_x": (2, 0)}, "1 entry or more"),
        ({"dim_x": {"w": 2.5}}, r"dim_x\['w'\] is 2.5"),
        ({"dim_x": {1: 2}}, "strings"),
        ({"dim_x": {}}, "one key or more"),
        ({"dim_x": (10**6, 10**6)}, "the limit is"),
        ({"y0": np.zeros((2, 3))}, r"y0 must be an array of the shape \(3, 2\)"),
        ({"x0": {"w": 0}}, "x0 must be a dict with the keys"),
        ({"x0": np.nan}, "not finite"),
        ({"prox_x": {"W": Ball(1)}}, "prox_x has the keys"),
        ({"prox_y": {"w": Ball(1)}}, "no keys"),
        ({"prox_y": Ball}, "must be a function"),
        ({"prox_y": Box(np.zeros((2, 3)))}, r"bounds have the shape \(2, 3\)"),
    ],
)
def test_bad_descriptions(options, words):
    with pytest.raises(InputError, match=words):
        Problem(print, **{"dim_x": DIM_X, "dim_y": DIM_Y} | options)


def test_a_point_may_be_shaped_flat_or_one_number():
    problem = game(0)
    z = np.arange(15.0)
    assert_array_equal(problem.flatten(*problem.unflatten(z)), z)
    assert_array_equal(problem.flatten(z[:9], 2), [*range(9), *[2] * 6])
    with pytest.raises(InputError, match="y must be an array"):
        problem.flatten(z[:9], z[:5])


@pytest.mark.mpi
def test_a_recorded_shape_that_does_not_fit_is_damage(comm, common_path):
    solve(game(0), out=common_path / "r.h5", rounds=1)
    if comm.rank == 0:
        with h5py.File(common_path / "r.h5", "r+") as file:
            file.attrs["config"] = file.attrs["config"].replace('"shape_y": [3, 2]', '"shape_y": [3, 9]')
        with pytest.raises(InputError, match=r"damaged .*shape_y"):
            load_result(common_path / "r.h5")
