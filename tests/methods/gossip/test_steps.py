import json

import numpy as np
import pytest

from decsp_mpi import Constants, InputError, load_result
from decsp_mpi.methods.gossip.steps import restarted_steps, svrg_steps
from decsp_mpi.network.graphs.named import named_graph
from tests.commands import decsp

TORUS = named_graph("torus", 20, 0)


def test_svrg_steps_by_hand():
    steps = svrg_steps(Constants(Lxx=2, Lyy=1, Lxy=1, Lyx=0.5, mu_x=0.5, mu_y=1), TORUS, delta=0.25, P=0.5)
    s = 1 / 384
    b = np.array([s / 2 - 70 * s**2, s - 40 * s**2])
    assert steps.s == pytest.approx((s, s))
    assert steps.alpha == pytest.approx(tuple(b / 1.25))
    assert steps.gamma == pytest.approx(tuple(2 * b / (5 * 1.523607)))


def test_without_compression_gamma_is_a_quarter_over_lmax():
    steps = svrg_steps(Constants(Lxx=2, Lyy=1, Lxy=1, Lyx=1, mu_x=1, mu_y=1), TORUS, delta=0, P=1)
    assert steps.gamma == pytest.approx((0.25 / TORUS.lmax,) * 2)


def test_dominant_coupling_leaves_the_first_stage_moving():
    steps = restarted_steps(Constants(Lxx=1, Lyy=1, Lxy=4, Lyx=4, mu_x=1, mu_y=1), TORUS, 0.25, stage=0)
    assert steps.s == (1 / 128, 1 / 128)
    assert min(*steps.gamma, *steps.alpha) > 0


def test_no_modulus_no_guarantee():
    with pytest.raises(InputError, match="mu_y is 0"):
        svrg_steps(Constants(Lxx=1, Lyy=1, Lxy=1, Lyx=1, mu_x=1, mu_y=0), TORUS, 0, 1)


@pytest.mark.launches
@pytest.mark.parametrize(
    ("method", "expected"),
    [("cdpsvrg", {"s_x": 1.3e-6}), ("crdpsg", {"s_x": 7.9e-6, "stage_rounds": 205_000})],
)
def test_the_papers_values_on_a4a(shared_data, tmp_path, method, expected):
    options = ["--data", shared_data / "a4a", "--steps", "paper", "--rounds", 1, "--json"]
    job = decsp("run", method, *options, "--out", tmp_path / "run.h5", ranks=20)
    steps = json.loads(job.stdout)["steps"]
    assert {name: steps[name] for name in expected} == pytest.approx(expected, rel=0.015)
    assert load_result(tmp_path / "run.h5").config["setup"]["constants"]["Lyy"] == pytest.approx(
        2520, rel=1e-3
    )
