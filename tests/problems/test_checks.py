import numpy as np
import pytest

from decsp_mpi import Constants, InputError, Problem, QuadraticGame, check_gradient, check_prox

B = np.arange(6.0).reshape(3, 2)


def objective(x, y):
    return x @ x / 2 + x @ B @ y - y @ y / 2


def test_right_gradients_pass():
    check_gradient(Problem(lambda x, y, _: (x + B @ y, B.T @ x - y), 3, 2, objective=objective))
    check_gradient(Problem(lambda x, y, noise: (x + noise, -y), 3, 2, sampler=lambda rng: rng.normal(size=3)))
    check_gradient(QuadraticGame(0, 1, dim_x=5, dim_y=8, scale=100, coupling=3))


@pytest.mark.parametrize(
    ("gradient", "known_objective", "fault"),
    [
        (lambda x, y, _: (x + B @ y, y - B.T @ x), None, "not concave in y"),
        (lambda x, y, _: (-x + B @ y, B.T @ x - y), None, "not convex in x"),
        (lambda x, y, _: (x + B @ y, 2 * B.T @ x - y), None, "mixed derivatives"),
        (lambda x, y, _: (2 * x + B @ y, B.T @ x - y), objective, "grad_x gives the slope"),
        (lambda x, y, _: (x, x), None, "grad_y must be 2 real numbers"),
        (lambda x, y, _: x, None, "must return the pair"),
        (lambda x, y, _: (x * np.nan, y), None, "not finite"),
        (lambda x, y, _: (x + np.random.default_rng().random(), -y), None, "two equal calls"),
    ],
)
def test_wrong_gradients_are_named(gradient, known_objective, fault):
    with pytest.raises(InputError, match=fault):
        check_gradient(Problem(gradient, 3, 2, objective=known_objective))


@pytest.mark.parametrize(
    ("prox", "fault"),
    [
        (lambda v, step: np.where(abs(v) > step, v, 0), "not firmly nonexpansive|consistently"),
        (lambda v, step: v - np.clip(v, -1, 1), "consistently"),
        (lambda v, step: v[1:], "5 entries"),
    ],
)
def test_wrong_proxes_are_named(prox, fault):
    with pytest.raises(InputError, match=fault):
        check_prox(prox, 5)


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"batches": 0}, "batches is 0"),
        ({"batches": 2, "sampler": print}, "not both"),
        ({"batches": 2, "probabilities": [0.5, 0.6]}, "sum to 1"),
        ({"x0": [1, 2]}, "x0"),
    ],
)
def test_bad_descriptions(options, fault):
    with pytest.raises(InputError, match=fault):
        Problem(print, 3, 2, **options)


def test_bad_constants():
    with pytest.raises(InputError, match="Lxy is nan"):
        Constants(Lxx=1, Lyy=1, Lxy=np.nan, Lyx=1, mu_x=1, mu_y=1)
