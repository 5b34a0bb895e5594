import math
from dataclasses import replace

import pytest

from decsp_mpi.studies.claims import findings
from decsp_mpi.studies.costs import Interval, cost, outcome
from decsp_mpi.studies.plan import Plan
from decsp_mpi.studies.runs import Run
from tests.studies.made_up import falling, series

PLAN = Plan(name="all")


def judged(words, *compared, features=10):
    (finding,) = [one for one in findings(PLAN, compared, features) if words in one.claim]
    return finding.measured, finding.verdict


def test_a_cost_is_the_median_and_a_bound_once_half_the_seeds_miss():
    fast, slow, missing = falling(1, 100), falling(2, 100), falling(50, 100)
    assert cost(series("gteg", fast, slow, missing), "round", 1e-8) == Interval(16, 16)
    assert cost(series("gteg", fast, missing, missing), "round", 1e-8) == Interval(100, math.inf)
    assert outcome(series("gteg", fast, missing), 1e-8) == "reached 1e-8 on 1 of 2 seeds"
    assert outcome(series("gteg", missing), 1e-8) == "not reached in 100 rounds; got to 1e-2"


@pytest.mark.parametrize(
    "our_pace, their_pace, their_bytes, expected",
    [
        (1, 2, 700, ("14x", "holds")),
        (1, 1, 600, ("6x", "fails")),
        (1, 50, 600, ("> 60x", "holds")),
        (5, 50, 200, ("> 4x", "open")),
        (50, 5, 600, ("< 3x", "fails")),
        (20, 40, 600, ("not reached", "open")),
    ],
)
def test_a_claimed_saving(our_pace, their_pace, their_bytes, expected):
    ours = series("cdpsvrg", falling(our_pace, 80))
    theirs = series("dmhsgd", falling(their_pace, 80, bytes_a_round=their_bytes))
    assert judged("fewer bits than DM-HSGD", ours, theirs) == expected


def test_a_miss_proves_nothing_beyond_the_rounds_that_were_tuned_for():
    ours, theirs = series("cdpsvrg", falling(1, 80)), series("dmhsgd", falling(50, 160), horizon=40)
    assert judged("fewer bits than DM-HSGD", ours, theirs) == ("> 5x", "open")


def test_tuned_steps_never_meet_published_ones():
    ours, theirs = series("cdpsvrg", falling(1, 80)), series("similarity", falling(9, 80), steps="paper")
    assert findings(PLAN, [ours, theirs], 10) == []


def test_a_rival_that_failed_proves_nothing():
    failed = series("similarity", Run(stop_reason="failed", message="no constants"))
    assert findings(PLAN, [series("cdpsvrg", falling(1, 80)), failed], 10) == []
    assert outcome(failed, 1e-8) == "failed: no constants"


@pytest.mark.parametrize(
    "run, verdict",
    [
        (falling(2, 100, floor=1e-5), "holds"),
        (falling(20, 100), "open"),
        (falling(1000, 100), "open"),
        (falling(5, 50, stop_reason="converged"), "fails"),
    ],
)
def test_levelling_off_is_not_mistaken_for_slowness(run, verdict):
    assert judged("levels off", series("dposg", run, steps="plain"))[1] == verdict


@pytest.mark.parametrize("floor, verdict", [(1e-7, "holds"), (0, "fails")])
def test_slowing_down(floor, verdict):
    assert judged("slows down", series("crdpsg", falling(2, 100, floor=floor), steps="plain"))[1] == verdict


@pytest.mark.parametrize("own_bytes, expected", [(50, "holds"), (99, "ties"), (150, "fails")])
def test_the_cheapest_number_of_bits(own_bytes, expected):
    sweep = [
        series(
            "cdpsvrg",
            falling(pace, 80, bytes_a_round=size),
            study="bits",
            steps="plain",
            variant=f"b = {bits}",
        )
        for bits, pace, size in (("auto", 1, own_bytes), (2, 3, 40), (4, 1, 100))
    ]
    assert judged("fewest bits", *sweep) == (f"{own_bytes / 100:g}x those of b = 4", expected)
    assert judged("features, b = 2", *sweep, features=5000) == ("3x", "holds")
    assert judged("features, b = 4", *sweep, features=5000) == ("1x", "fails")


@pytest.mark.parametrize("topology, verdict", [("torus", "fails"), ("ring", "holds")])
def test_rounds_that_grow_with_the_nodes(topology, verdict):
    sizes = [
        series("cdpsvrg", falling(pace, 80), study="nodes", topology=topology, nodes=nodes)
        for nodes, pace in ((20, 1), (210, 4))
    ]
    assert judged("from 20 to 210 nodes", *sizes) == ("4x", verdict)


@pytest.mark.parametrize("stage, factor, verdict", [(49, 10, "holds"), (49, 1, "fails"), (500, 1, "open")])
def test_the_jump_at_a_restart(stage, factor, verdict):
    run = replace(falling(1000, 100), steps={"stage_rounds": stage})
    run.trace["compression_error"][51] *= factor
    assert judged("jumps", series("crdpsg", run, study="compression-error", steps="paper"))[1] == verdict


def test_a_verdict_is_no_finer_than_the_seeds_and_the_search():
    ours = series("cdpsvrg", falling(1, 80))
    near = series("dmhsgd", falling(1, 80, bytes_a_round=1100))
    spread = series("dmhsgd", *(falling(pace, 80, bytes_a_round=500) for pace in (1, 4, 4)))
    assert judged("fewer bits than DM-HSGD", ours, near) == ("11x", "open")
    assert judged("fewer bits than DM-HSGD", ours, spread) == ("20x", "open")


def test_a_claim_of_moderate_accuracy_is_judged_on_the_runs_tuned_for_it():
    ours = series("crdpsg", falling(1, 80), variant="moderate")
    slow, tuned = series("dposg", falling(200, 900)), series("dposg", falling(3, 80), variant="moderate")
    assert judged("fewer rounds than DPOSG", ours, slow, tuned) == ("3x", "fails")
