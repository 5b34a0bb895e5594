"""The one search that tunes every method. It knows no method, and calls no MPI."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

import numpy as np

Point = tuple[float, ...]  # in doublings from a start: the steps in x and in y, and then other parameters
# From a form, a point and the best score so far: the trial's score, which should be low, and its cost.
Trial = Callable[[int, Point, float], tuple[float, float]]

FAILED = 1e18  # the score of a trial that gets nowhere

_TURN = 4  # trials
_CONTENDER = 3.0  # A form whose score is within this factor of the best gets every third turn.
_MOST_HALVINGS = 40


@dataclass
class Outcome:
    form: int = 0
    point: Point = ()
    score: float = math.inf
    halfway_score: float = math.inf  # what half of the budget would have found
    spent: float = 0.0


def search(trial: Trial, dimensions: Sequence[int], budget: float, steps: int = 2) -> Outcome:
    """A form is one set of a method's discrete choices, with so many `dimensions` of its own to tune.

    The first of those are its `steps`. The forms take turns, and a larger budget only goes on from where a
    smaller one stops.
    """
    found = Outcome()
    tried: list[dict[Point, float]] = [{} for _ in dimensions]

    def take_turn(form: int) -> None:
        own, end = tried[form], len(tried[form]) + _TURN

        def score(values: np.ndarray) -> float:
            point = tuple(values.round(3).tolist())
            if point not in own:
                if len(own) == end or found.spent >= budget:
                    raise _TurnIsOver
                own[point], cost = trial(form, point, found.score)
                if own[point] < found.score:
                    found.form, found.point, found.score = form, point, own[point]
                if found.spent < budget / 2:
                    found.halfway_score = found.score
                found.spent += cost
            return own[point]

        with suppress(_TurnIsOver):
            # From its start, since all that it has tried is remembered.
            _descend(score, dimensions[form], steps)

    for turn in count():
        if found.spent >= budget:
            break
        bests = [min(scores.values(), default=0) for scores in tried]
        leading = min(bests)
        others = [form for form, best in enumerate(bests) if leading < best <= _CONTENDER * leading]
        is_theirs = others and turn % 3 == 2
        take_turn(min(others, key=lambda form: len(tried[form])) if is_theirs else bests.index(leading))
    return found


class _TurnIsOver(Exception):
    pass


def _descend(score: Callable[[np.ndarray], float], size: int, steps: int) -> None:
    """It never returns: first the steps are scaled together, and then Nelder-Mead starts again and again."""
    from scipy.optimize import minimize  # It is slow to import, and only one rank searches.

    point, rng = _scaled_steps(score, size, steps), np.random.default_rng(0)
    edges = np.eye(size) / 2
    while True:
        options = {"initial_simplex": [point, *(point + edges)], "xatol": 0.15, "fatol": math.inf}
        point = minimize(score, point, method="Nelder-Mead", options=options).x
        edges = np.linalg.qr(rng.normal(size=(size, size)))[0] * rng.uniform(0.3, 1.5)


def _scaled_steps(score: Callable[[np.ndarray], float], size: int, steps: int) -> np.ndarray:
    point, doubling = np.zeros(size), (np.arange(size) < steps).astype(float)
    while score(point) >= FAILED and point[0] > -_MOST_HALVINGS:
        point = point - 2 * doubling
    for move in (-doubling, doubling):
        while score(point + move) < score(point):
            point = point + move
    return point
