"""A run that is stopped and resumed gives the bits of one that never was."""

import shutil
import signal
from dataclasses import replace

import numpy as np
import pytest

import decsp_mpi
from decsp_mpi import Constants, InputError, Problem, QuadraticGame, RandomK, RobustLogistic, load_result
from decsp_mpi.methods import METHODS, built_in_method
from decsp_mpi.prox import L1, Ball, Box, Simplex
from tests.cluster.support import acting, assert_same_run
from tests.control.adaptive import generated

pytestmark = pytest.mark.mpi


@pytest.fixture
def solve(comm):
    def solve(problem, method="cdpsvrg", **settings):
        return decsp_mpi.solve(problem, method, comm, **{"tol": 0} | settings)

    return solve


@pytest.fixture
def out(common_path):
    return common_path / "run.h5"


@pytest.fixture
def game(comm):
    return QuadraticGame(comm.rank, comm.size, dim_x=9, dim_y=6, batches=4, radius_x=0.8, radius_y=5)


def logistic(comm, source="synthetic:200x12", lam=0.1, **options):
    return RobustLogistic(decsp_mpi.load_data(source, comm=comm, **options), lam=lam, batches=5)


def by_hand(comm, shift=1.0, **options):
    def gradient(x, y, batch):
        return 3 * x + y - (comm.rank + shift + batch), x - 2 * y

    return Problem(gradient, 3, 3, **options)


def shortest_leg(solve, problem, method):
    """With no time at all, a run takes just the steps that its ranks need to agree on stopping."""
    return solve(problem, method, time_limit=0).rounds


def check_legs(solve, out, problem, method, legs=4, **settings):
    stops = [solve(problem, method, out=out, resume=True, time_limit=0, **settings) for _ in range(legs)]
    assert {stop.stop_reason for stop in stops} == {"time_limit"}
    assert len({stop.rounds for stop in stops}) == legs
    resumed = solve(problem, method, out=out, resume=True, **settings)
    assert_same_run(resumed, solve(problem, method, **settings))
    return resumed


def check_extensions(solve, out, problem, method, ends, **settings):
    for rounds in ends:
        extended = solve(problem, method, out=out, resume=True, rounds=rounds, **settings)
    assert_same_run(extended, solve(problem, method, rounds=ends[-1], **settings))
    return extended


@pytest.mark.parametrize("method", METHODS)
def test_every_method_resumes_after_the_time_limit(solve, comm, out, method):
    problem = logistic(comm)
    rounds = 100 + 6 * shortest_leg(solve, problem, method)
    check_legs(solve, out, problem, method, rounds=rounds, init="random", seed=3)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_extends_a_finished_run(solve, out, game, method):
    leg = shortest_leg(solve, game, method)
    # The automatic spacing of the trace's rows depends on how many rounds are asked for.
    check_extensions(solve, out, game, method, [0, leg + 36, leg + 37, 3 * leg + 200], monitor_every=12)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_resumes_from_a_checkpoint(solve, comm, out, game, method):
    copy, leg = out.with_name("copy.h5"), shortest_leg(solve, game, method)
    copying = acting(method, 4 * leg, lambda: comm.rank or shutil.copy(out, copy))
    checkpointed = solve(game, copying, rounds=6 * leg, out=out, checkpoint_every=1e-9)
    assert_same_run(checkpointed, solve(game, method, rounds=6 * leg))

    checkpoint = load_result(copy)
    assert checkpoint.stop_reason == "running" and 0 < checkpoint.rounds < 4 * leg
    resumed = solve(game, method, rounds=6 * leg + 100, out=copy, resume=True)
    assert_same_run(resumed, solve(game, method, rounds=6 * leg + 100))


@pytest.mark.parametrize(
    "settings",
    [
        {"coding": "entropy", "bits": 2.5},
        {"compressor": "random-k:0.5"},
        {"local_steps": 3},
        {"local_steps": "auto", "sampling": "lipschitz"},
        {"monitor_every": 0},
        {"monitor_every": 1, "reference": "solve"},
        {"steps": "paper", "topology": "complete"},
    ],
    ids=str,
)
@pytest.mark.parametrize("method", ["crdpsg", "cdpsvrg"])
def test_options_resume(solve, comm, out, method, settings):
    check_legs(solve, out, logistic(comm), method, legs=2, rounds=60, **settings)


def test_both_back_ends_resume_and_stop_where_they_would_have(solve, comm, out, backend):
    assert check_legs(solve, out, logistic(comm, lam=10), "cdpsvrg", tol=1e-6).converged


def test_a_stream_resumes(solve, comm, out):
    check_legs(solve, out, by_hand(comm, sampler=lambda rng: rng.normal()), "crdpsg", rounds=80)


def test_resuming_at_each_round_around_a_restart(solve, comm, out):
    problem = by_hand(comm, batches=2, constants=Constants(Lxx=3, Lyy=2, Lxy=1, Lyx=1, mu_x=3, mu_y=2))
    restart = solve(problem, "crdpsg", steps="theory", rounds=0).summary["steps"]["stage_rounds"]
    ends = [restart - 1, restart, restart + 1, restart + 2, restart + 20]
    extended = check_extensions(solve, out, problem, "crdpsg", ends, steps="theory")
    assert extended.summary["steps"]["stage"] == 1


def test_resuming_at_each_round_around_the_switch_of_oracles(solve, out, game):
    switch = solve(game, "cdpssg", steps="plain", rounds=2000).summary["steps"]["switch_round"]
    check_extensions(solve, out, game, "cdpssg", [switch - 1, switch, switch + 1, switch + 20], steps="plain")


def test_resuming_at_each_round_around_retreats(solve, comm, out):
    too_flat = Constants(Lxx=0.2, Lyy=0.2, Lxy=0.05, Lyx=0.05, mu_x=0.2, mu_y=0.2)
    problem = by_hand(comm, batches=2, constants=too_flat)
    assert solve(problem, steps="plain", rounds=14).summary["retreats"] > 0
    check_extensions(solve, out, problem, "cdpsvrg", [*range(1, 15), 80], steps="plain")


@pytest.mark.parametrize("seed", [4, 9, 17, 22])
def test_resuming_among_metrics_restarts_and_hand_overs(solve, comm, out, seed):
    problem, _ = generated.constructed(replace(generated.case(seed), twist="plain"), comm.rank, comm.size)
    with np.errstate(all="ignore"):
        extended = check_extensions(solve, out, problem, "cdpsvrg", [1, 4, 7, 12, 13, 33, 52, 90], tol=0)
    assert extended.summary["restarts"] > 0 or extended.summary["finished_by"] == "tree-qn"


@pytest.mark.parametrize("monitor_every", [None, 0])
@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT])
def test_a_signal_to_one_rank_saves_and_stops_all(solve, comm, out, game, number, monitor_every):
    handler = signal.getsignal(number)
    method = acting("cdpsvrg", 20, lambda: comm.rank == comm.size - 1 and signal.raise_signal(number))
    settings = {"rounds": 200, "monitor_every": monitor_every, "topology": "ring"}
    stopped = solve(game, method, out=out, **settings)
    assert (stopped.stop_reason, stopped.rounds) == ("signal", 20 + comm.size // 2)
    assert signal.getsignal(number) == handler
    assert_same_run(solve(game, out=out, resume=True, **settings), solve(game, **settings))


def test_a_signal_during_the_set_up_is_kept(solve, comm, out):
    def gradient(x, y, batch):
        if comm.rank == 1 and not calls:
            signal.raise_signal(signal.SIGUSR1)
        calls.append(batch)
        return x - 1, -y

    calls = []
    assert solve(Problem(gradient, 2, 2), rounds=100, out=out).stop_reason == "signal"


def test_a_signal_in_the_last_round_does_not_stop_the_next_run(solve, out, game):
    method = acting("cdpsvrg", 30, lambda: signal.raise_signal(signal.SIGUSR1))
    assert solve(game, method, rounds=30, out=out).stop_reason == "rounds"
    assert solve(game, rounds=60, out=out, resume=True).stop_reason == "rounds"


def test_a_finished_run_is_left_alone_until_more_is_asked(solve, comm, out):
    problem = logistic(comm, lam=10)
    first = solve(problem, tol=1e-4, out=out)
    before = out.read_bytes()
    for tol in (1e-4, 1e-2):
        assert_same_run(solve(problem, tol=tol, out=out, resume=True), first)
    assert out.read_bytes() == before

    further = solve(problem, tol=1e-9, out=out, resume=True)
    assert further.converged and further.rounds > first.rounds
    np.testing.assert_array_equal(further.nodes_x, solve(problem, rounds=further.rounds).nodes_x)


def test_an_extension_too_short_for_a_step_keeps_the_answer(solve, out, game):
    class ThreeRounds(built_in_method("cdpsvrg")):
        rounds_per_step = 3

        def step(self):
            for _ in range(3):
                super().step()

    for monitor_every in (1, 4):
        path = out.with_name(f"{monitor_every}.h5")
        check_extensions(solve, path, game, ThreeRounds, [9, 10], monitor_every=monitor_every)


@pytest.fixture
def refusal(solve, out):
    """Why the run in `out` cannot be resumed like this. The file must stay as it is."""

    def refusal(*arguments, **settings):
        before = out.read_bytes()
        with pytest.raises(InputError, match="cannot resume") as caught:
            solve(*arguments, **{"rounds": 20, "out": out, "resume": True} | settings)
        assert out.read_bytes() == before
        return str(caught.value)

    return refusal


def test_another_setting_is_refused_by_name(solve, comm, out, refusal, monkeypatch):
    problem = logistic(comm)
    solve(problem, rounds=10, out=out)
    assert "--bits was 4 and is now 3" in refusal(problem, bits=3)
    assert "--seed was 0 and is now 1" in refusal(problem, seed=1)
    assert "--step was not set and is now 0.01" in refusal(problem, step=0.01)
    assert "--topology was torus and is now ring" in refusal(problem, topology="ring")
    assert "the method was cdpsvrg and is now crdpsg" in refusal(problem, "crdpsg")
    assert "lam was 0.1 and is now 0.2" in refusal(logistic(comm, lam=0.2))
    assert "rows was 200 and is now 204" in refusal(logistic(comm, "synthetic:204x12"))
    assert "the data differ" in refusal(logistic(comm, partition="contiguous"))
    monkeypatch.setenv("DECSP_KERNELS", "numpy")
    assert "DECSP_KERNELS was compiled and is now numpy" in refusal(problem)


def test_another_problem_is_refused(solve, comm, out, refusal):
    constants = Constants(Lxx=3, Lyy=2, Lxy=1, Lyx=1, mu_x=3, mu_y=2)
    solve(by_hand(comm, constants=constants), rounds=10, out=out, steps="theory")
    shifted = by_hand(comm, shift=1 + 1e-6 * (comm.rank == 1), constants=constants)
    assert "gradients or proxes differ on rank 1" in refusal(shifted, steps="theory")
    assert "constants" in refusal(by_hand(comm, constants=replace(constants, Lxx=4)), steps="theory")


@pytest.mark.parametrize(
    ("was", "now", "words"),
    [
        (Ball(3), Ball(100), "prox_x was a ball of radius 3.0 and is now a ball of radius 100.0"),
        (None, Box(-50, [50, 60, 70]), "prox_x was none and is now a box from -50.0 to array"),
        (Ball(3), lambda v, step: np.clip(v, -3, 3), "is now a function of your own"),
        (lambda v, step: np.clip(v, -3, 3), lambda v, step: np.clip(v, -3, 3.01), "near the saved point"),
        (lambda v, step: np.clip(v, -3, 30), lambda v, step: np.clip(v, -3, 5), "near the saved point"),
    ],
)
def test_another_constraint_is_refused(solve, comm, out, refusal, was, now, words):
    def bowl(prox):
        return Problem(lambda x, y, _: (x - 10, -y), 3, 1, prox_x=prox)

    solve(bowl(was), rounds=10, out=out)
    assert words in refusal(bowl(now))
    assert solve(bowl(was), rounds=20, out=out, resume=True).rounds == 20


def test_another_compressor_or_edge_list_under_the_same_name_is_refused(solve, comm, out, game, refusal):
    def path_graph(order):
        comm.barrier()
        if comm.rank == 0:
            edges.write_text("".join(f"{a} {b}\n" for a, b in order))
        return edges

    edges, line = out.with_name("edges"), [(rank, rank + 1) for rank in range(comm.size - 1)]
    solve(game, rounds=10, out=out, compressor=RandomK(3), topology=path_graph(line))
    assert "6 of 15 coordinates" in refusal(game, compressor=RandomK(4), topology=edges)
    if comm.size > 2:
        assert "the graph differs" in refusal(
            game, compressor=RandomK(3), topology=path_graph([*line, (0, 2)])
        )


def test_another_rank_count_is_refused(comm, out, refusal):
    if comm.rank == 0:
        from mpi4py.MPI import COMM_SELF

        decsp_mpi.solve(by_hand(comm), comm=COMM_SELF, rounds=3, out=out)
    comm.barrier()
    words = refusal(by_hand(comm))
    assert f"the number of ranks was 1 and is now {comm.size}" in words and f"--start {out}" in words


def test_fewer_rounds_than_an_unfinished_run_has_are_refused(solve, out, game, refusal):
    stopped = solve(game, out=out, time_limit=0)
    assert f"at round {stopped.rounds} already" in refusal(game, rounds=1)


def test_ranks_that_disagree_are_told_so(solve, comm, game):
    with pytest.raises(InputError, match="rounds is 10 on rank 0 and 11 on rank 1"):
        solve(game, rounds=10 + (comm.rank == 1))


@pytest.mark.parametrize(
    ("usual", "other"),
    [(Ball(1), Ball(2)), (None, L1(0.1)), (Box(0, [1, 2, 3]), Box(0, [1, 2, 4])), (Simplex(), Simplex(2))],
)
def test_ranks_with_different_constraints_are_refused(solve, comm, usual, other):
    with pytest.raises(InputError, match=r"same constraints and penalties, but prox_y is .* on rank 1"):
        solve(by_hand(comm, prox_y=other if comm.rank == 1 else usual), rounds=1)


@pytest.mark.parametrize(
    ("usual", "other", "rounds"),
    [
        (
            lambda v, step: np.minimum(v, 5),
            lambda v, step: np.minimum(v, 6),
            300,
        ),  # Only the answer shows it.
        (lambda v, step: v / (1 + step), lambda v, step: v / (1 + 1.01 * step), 10**9),
        (None, lambda v, step: np.maximum(v, 0), 10**9),
    ],
)
def test_own_proxes_that_differ_are_refused(solve, comm, usual, other, rounds):
    problem = Problem(lambda x, y, _: (x - 10, -y), 2, 1, prox_x=other if comm.rank == 1 else usual)
    with pytest.raises(InputError, match="prox_x gives other values on rank 1 than on rank 0"):
        solve(problem, rounds=rounds, tol=0)


def test_own_proxes_may_differ_by_rounding(solve, comm):
    def clip(v, step):
        return np.minimum(v, 0.1).astype(np.float32 if comm.rank == 1 else np.float64)

    result = solve(Problem(lambda x, y, _: (x - 10, -y), 2, 1, prox_x=clip), tol=1e-6)
    np.testing.assert_allclose(result.x, 0.1, rtol=1e-6)


def test_one_constraint_may_be_spelt_differently(solve, comm):
    spellings = [Box(0, 1), L1(0, within=Box([0, 0, 0], 1)), lambda v, step: np.clip(v, 0, 1)]
    assert solve(by_hand(comm, prox_x=spellings[comm.rank % 3]), rounds=1).rounds == 1


def test_a_different_lam_gets_one_warning(solve, comm, caplog):
    solve(logistic(comm), rounds=1)
    assert not caplog.messages
    solve(logistic(comm, lam=0.1 + (comm.rank > 0)), rounds=1)
    warned = ["lam is 0.1 on rank 0 and 1.1 on rank" in message for message in caplog.messages]
    assert warned == [True] * (comm.rank == 0)


def test_ranks_with_different_constraints_on_one_key_are_refused(solve, comm):
    problem = Problem(lambda x, y, _: (x, -y), {"a": 2, "b": 3}, 1, prox_x={"b": Ball(1 + (comm.rank == 1))})
    with pytest.raises(InputError, match=r"radius 2.0 on entries 2 to 4 on rank 1"):
        solve(problem, rounds=1)
