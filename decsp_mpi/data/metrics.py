"""How well scores separate two classes. A row is classed +1 when its score is above the threshold."""

from __future__ import annotations

import numpy as np


def accuracy(scores: np.ndarray, positive: np.ndarray, threshold: float = 0.0) -> float:
    return float(np.mean((scores > threshold) == positive))


def area_under_curve(scores: np.ndarray, positive: np.ndarray) -> float | None:
    """The chance that a positive row outscores a negative one, ties counting half. None for one class."""
    high, low = scores[positive], np.sort(scores[~positive])
    if high.size == 0 or low.size == 0:
        return None
    wins = np.searchsorted(low, high, "left").sum() + np.searchsorted(low, high, "right").sum()
    return float(wins / (2 * high.size * low.size))


def worst_shared_accuracy(scores: np.ndarray, positive: np.ndarray, reach: float) -> float:
    """The least accuracy when all the scores move by one amount of at most `reach`."""
    # That is a move of the threshold, and accuracy changes only where the threshold meets a score.
    thresholds = np.append(scores[np.abs(scores) <= reach], -reach)
    high, low = np.sort(scores[positive]), np.sort(scores[~positive])
    right = high.size - np.searchsorted(high, thresholds, "right") + np.searchsorted(low, thresholds, "right")
    return float(right.min() / scores.size)


def worst_per_row_accuracy(scores: np.ndarray, positive: np.ndarray, reach: float) -> float:
    """The accuracy when each score moves by `reach` towards the wrong class."""
    return float(np.mean(np.where(positive, scores > reach, scores <= -reach)))
