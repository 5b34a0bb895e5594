"""The one search that tunes every method. It knows no method, and calls no MPI."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from itertools import count


@dataclass(frozen=True, order=True)
class Score:
    """Lower is better: first the rounds to the target, and where it was missed, the distance left."""

    rounds: float = math.inf
    share_left: float = math.inf  # of the first distance


@dataclass(frozen=True)
class Point:
    """The steps, in doublings from the start; and a position in each other parameter's list of values."""

    doublings: tuple[float, float]
    choices: tuple[int, ...]

    def moved(self, direction: tuple[int, int], length: float) -> Point:
        x, y = self.doublings
        return replace(self, doublings=(x + length * direction[0], y + length * direction[1]))

    def choosing(self, parameter: int, choice: int) -> Point:
        return replace(self, choices=(*self.choices[:parameter], choice, *self.choices[parameter + 1 :]))


Trial = Callable[[Point, Score], Score]  # It also gets the score to beat, so that it can give up early.
_Proposals = Generator[Point, bool, None]  # Each is answered by whether it is the new best.


def search(trial: Trial, grid_sizes: Sequence[int], two_steps: bool, trials: int) -> tuple[Point, Score]:
    """A pattern search that tries exactly that many different points."""
    return _Search(grid_sizes, two_steps).run(trial, trials)


class _Search:
    def __init__(self, grid_sizes: Sequence[int], two_steps: bool) -> None:
        self._sizes, self._two_steps = grid_sizes, two_steps
        self._best = Point((0.0, 0.0), tuple((size - 1) // 2 for size in grid_sizes))
        self._score = Score()

    def run(self, trial: Trial, trials: int) -> tuple[Point, Score]:
        tried: set[Point] = set()
        proposals = self._proposals()
        point = next(proposals)
        while len(tried) < trials:
            improved = False
            if point not in tried:
                tried.add(point)
                if improved := (score := trial(point, self._score)) < self._score:
                    self._best, self._score = point, score
            point = proposals.send(improved)
        return self._best, self._score

    def _proposals(self) -> _Proposals:
        point = self._best
        yield point
        for _ in range(20):  # Among runs that blow up, no score points the way.
            if self._score <= Score(share_left=1):
                break
            yield (point := point.moved((1, 1), -2))
        for sweep in count():
            # After five halvings little is left to gain nearby, so it looks wider again, off the old lattice.
            length = 0.5 ** (sweep % 5) * (1 + math.log1p(sweep // 5))
            yield from self._along((1, 1), length)
            for parameter, size in enumerate(self._sizes):
                for choice in range(size):
                    yield self._best.choosing(parameter, choice)
            if self._two_steps:
                yield from self._along((1, 0), length)
                yield from self._along((0, 1), length)

    def _along(self, direction: tuple[int, int], length: float) -> _Proposals:
        """Up or else down, in strides that double for as long as they pay."""
        for stride in (length, -length):
            start = self._best
            while (yield self._best.moved(direction, stride)):
                stride = max(min(2 * stride, 4), -4)
            if self._best != start:
                return
