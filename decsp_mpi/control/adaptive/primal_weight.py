"""The primal weight, which shares the step that the coupling allows between x and y.

With a weight w, the steps are in proportion to 1 / (Lx + Lxy w) and 1 / (Ly + Lxy / w). The best w is near
the ratio of the distances that y and x still have to go (Applegate et al. 2021). Nothing here calls MPI.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from decsp_mpi.options import Pair
from decsp_mpi.problems.constants import Curvature

FASTEST_PACE = 2.0  # the most that log(w) changes at a restart
_RANGE = 100.0  # around the ratio of the sizes of y and x
_LEAP = 16.0  # beyond that range at one restart, or toward the curvature's bounds at one measurement
_LEAD, _IDLE = 3.0, 30.0  # ratios of the two moves, in units where the curvature is 1
_SLACK = 4.0
_MOST = 1e150


class Lengths(NamedTuple):
    """Of x and of y, in their metrics."""

    moves: Pair  # since the last restart
    journeys: Pair  # since the start
    sizes: Pair


def first_weight(sizes: Pair, pulls: Pair) -> float:
    """From the lengths of x and y at the start, or else from those of their gradients."""
    return in_range(next((y / x for x, y in (sizes, pulls[::-1]) if x and y), 1.0))


def in_range(weight: float) -> float:
    """An overflow may have made it 0, infinite or NaN."""
    return 1.0 if math.isnan(weight) else min(max(weight, 1 / _MOST), _MOST)


def one_side_idles(lengths: Lengths, c: Curvature, units: Pair) -> bool:
    """Whether x or y hardly moves, while the weight holds the other one back."""
    lead = _lead(lengths, units)
    return (lead < 1 / _IDLE and units[0] > 2 * c.Lx) or (lead > _IDLE and units[1] > 2 * c.Ly)


def moved_weight(
    weight: float, pace: float, lengths: Lengths, units: Pair, drifting: bool
) -> tuple[float, float]:
    """Halfway, geometrically, to the ratio of the moves. Returns the weight, and the pace with its sign.

    That ratio feeds on the weight itself. So it is kept near the ratio of the sizes, unless one side drifts
    alone, and each turn halves the pace.
    """
    (dx, dy), lead = lengths.moves, _lead(lengths, units)
    if not (dx or dy):
        return weight, pace
    longer = tuple(map(max, lengths.sizes, lengths.journeys))
    usual = [y / x for x, y in (lengths.sizes, longer) if x and y] or [weight]
    low, high = min(usual) / _RANGE, max(usual) * _RANGE
    if drifting or not (dx and dy):
        low = min(low, weight / _LEAP) if lead < 1 / _LEAD else low
        high = max(high, weight * _LEAP) if lead > _LEAD else high
    change = math.log(min(max(dy / dx if dx else math.inf, low), high) / weight) / 2
    if abs(change) > 0.2:
        pace = math.copysign(min(abs(pace) * (1.3 if change * pace > 0 else 0.5), FASTEST_PACE), change)
    return weight * math.exp(min(max(change, -abs(pace)), abs(pace))), pace


def bounded_weight(weight: float, c: Curvature) -> float:
    """Past these bounds one step would only shrink, while the other is held back by its own curvature."""
    if not c.Lxy:
        return weight
    low, high = c.Lx / (_SLACK * c.Lxy), _SLACK * c.Lxy / c.Ly
    bounded = min(max(weight, low), high) if low < high else math.sqrt(c.Lx / c.Ly)
    return in_range(min(max(bounded, weight / _LEAP), weight * _LEAP))


def _lead(lengths: Lengths, units: Pair) -> float:
    """Of y over x."""
    dx, dy = lengths.moves
    return dy / dx * math.sqrt(units[1] / units[0]) if dx else math.inf if dy else 1.0
