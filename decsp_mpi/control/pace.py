"""How many rounds the published steps will need, and the words for it."""

from __future__ import annotations

import math
from typing import NamedTuple

from decsp_mpi.methods.base import Method

_MANY_MORE = 3.0  # times the limit of rounds. The forecast has been that much too high.
_FEW_ROUNDS = 10_000  # take seconds, so whoever allows fewer has asked for a short run, and needs no warning


class Pace(NamedTuple):
    rounds_a_digit: float  # in which the error should fall tenfold
    slows: bool  # whether the steps shrink later

    def words(self, tol: float) -> str:
        text = f"{'at least' if self.slows else 'about'} {_rough(self.rounds_a_digit)} rounds for each digit"
        return f"{text}, and {_rough(self._rounds_to(tol))} for --tol {tol:g}" if 0 < tol < 0.1 else text

    def warning(self, tol: float, limit: int) -> str:
        """If the run's `limit` of rounds is far too low, or else an empty string."""
        if self._rounds_to(tol) <= _MANY_MORE * max(limit, _FEW_ROUNDS):
            return ""
        return f"the published steps need {self.words(tol)}. Use --steps auto"

    def _rounds_to(self, tol: float) -> float:
        return self.rounds_a_digit * (max(-math.log10(tol), 1) if tol else 1)


def published_pace(method: Method) -> Pace | None:
    """Other steps promise none, and nor does a user's method."""
    settings, steerable = method.node.settings, method.as_steerable()
    if not settings.needs_constants or settings.set_by_hand:
        return None
    try:
        rounds = math.log(10) * method.published_time_scale()
    except ZeroDivisionError:  # The step has underflowed.
        rounds = math.inf
    return None if math.isnan(rounds) else Pace(rounds, bool(steerable and not steerable.converges_linearly))


def pace_warning(method: Method) -> str:
    pace, settings = published_pace(method), method.node.settings
    return pace.warning(settings.tol or 0.0, settings.rounds or 0) if pace else ""


def _rough(rounds: float) -> str:
    return (
        f"{float(f'{rounds:.2g}'):,.0f}"
        if rounds < 1e9
        else f"{rounds:.0e}".replace("e+", "e").replace("e0", "e")
    )
