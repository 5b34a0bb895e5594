"""How many rounds the published steps will need, and the words for it. Pure functions."""

from __future__ import annotations

import math

_MANY_MORE = 10.0  # times the limit of rounds. The forecast is rough, so a smaller excess may be its error.
_FEW_ROUNDS = 10_000  # take seconds, so whoever allows fewer has asked for a short run, and needs no warning


def pace_in_words(rounds_a_digit: float, tol: float) -> str:
    text = f"about {_rough(rounds_a_digit)} rounds for each tenfold fall of the error"
    return (
        f"{text}, and {_rough(_rounds_to(tol, rounds_a_digit))} for --tol {tol:g}" if 0 < tol < 0.1 else text
    )


def warning(rounds_a_digit: float | None, tol: float, limit: int) -> str:
    """If the run's `limit` of rounds is far too low for its steps, or else an empty string."""
    if not rounds_a_digit or _rounds_to(tol, rounds_a_digit) <= _MANY_MORE * max(limit, _FEW_ROUNDS):
        return ""
    return f"the published steps need {pace_in_words(rounds_a_digit, tol)}. Use --steps auto"


def _rounds_to(tol: float, rounds_a_digit: float) -> float:
    return rounds_a_digit * (max(-math.log10(tol), 1) if tol else 1)


def _rough(rounds: float) -> str:
    return f"{float(f'{rounds:.2g}'):,.0f}" if rounds < 1e9 else f"{rounds:.0e}".replace("e+", "e")
