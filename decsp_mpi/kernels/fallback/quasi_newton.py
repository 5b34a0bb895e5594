"""The L-BFGS matrix, and the least point of its model with a prox.

Nothing here calls BLAS, whose rounding depends on the processor: all nodes must reach the same bits.
"""

from __future__ import annotations

import math

import numpy as np

from decsp_mpi.kernels.interface import ProxKernel

LEAST_SHARE = 1e-12  # of a diagonal entry or a pivot, below which there is only rounding
STEP_MARGIN = 0.9  # below 1 / |B|, which keeps the envelope strictly convex
EXACT, EASED = 1e-3, 0.1  # of the envelope's first slope, at the first trial and after an interpolation
MOST_TRIALS, MOST_EXPANSION = 30, 100.0


def inner(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.add.reduce(a * b))


def squared_norm(v: np.ndarray, weights: np.ndarray) -> float:
    return inner(v * weights, v)


class Lbfgs:
    """The BFGS updates of the matrix diag(`diagonal`) by the last `count` of the `learnt` pairs (s, y).

    Pair k is in row k % memory of `S` and `Y`, and is scaled so that s.y = 1.
    """

    def __init__(self, size: int, memory: int) -> None:
        self.S, self.Y, self.diagonal = np.zeros((memory, size)), np.zeros((memory, size)), np.ones(size)
        self.count = self.learnt = 0

    def learn(self, s: np.ndarray, y: np.ndarray, predicted: np.ndarray, noise: float, least: float) -> None:
        """A pair is ignored if y differs from the `predicted` B s by no more than the squared length `noise`.

        A curvature below the share `least` of the predicted one is damped up to that (Powell 1978). D is
        scaled so that y.D^-1 y = s.y, and takes the diagonal of its own BFGS update (Gilbert and Lemarechal
        1989, formula 4.9).
        """
        surprise, expected, curvature = y - predicted, inner(s, predicted), inner(s, y)
        if not inner(surprise, surprise / self.diagonal) > noise:
            return
        if curvature < least * expected:
            y = predicted + (1 - least) * expected / (expected - curvature) * surprise
            curvature = inner(s, y)
        if not 0 < curvature < math.inf:
            return
        row, D = self.learnt % len(self.S), self.diagonal
        self.S[row], self.Y[row] = s, y = s / math.sqrt(curvature), y / math.sqrt(curvature)
        self.learnt, self.count = self.learnt + 1, min(self.count + 1, len(self.S))
        size, bend = inner(y, y / D), inner(s, D * s)
        if 0 < size * bend < math.inf:
            D[:] = size * D * np.maximum(1 - s * D * s / bend, LEAST_SHARE) + y * y

    def solve(self, g: np.ndarray) -> np.ndarray:
        """B^-1 g, by the two-loop recursion (Nocedal 1980)."""
        pairs, q, weights = self._pairs(), g.copy(), []
        for s, y in reversed(pairs):
            weights.append(inner(s, q))
            q -= weights[-1] * y
        q /= self.diagonal
        for s, y in pairs:
            q += (weights.pop() - inner(y, q)) * s
        return q

    def minimize(
        self, x: np.ndarray, g: np.ndarray, prox: ProxKernel, steps: np.ndarray, tolerance: float, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least point u of  g.(u - x) + (u - x).B (u - x) / 2 + the prox's term,  and B (u - x).

        Polak and Ribiere's conjugate gradients minimize its forward-backward envelope (Patrinos and Bemporad
        2013), which is smooth and convex. They end when the residual has fallen to the `tolerance`, or after
        `most` iterations. `prox` takes t times the `steps`, which are at most 1 / diagonal.
        """
        terms = self._unrolled()
        bound = 1 + sum(inner(y, steps * y) for y, _ in terms)
        at = _Envelope(x, g, prox, steps, STEP_MARGIN / bound)
        first = last = 0.0
        for _ in range(most):
            Br = self._times(terms, at.r)
            gradient = at.r / at.T - Br
            progress = inner(gradient, at.r)
            first = first or progress
            if not tolerance**2 * first < progress < math.inf:
                break
            beta = max((progress - inner(gradient, at.last_r)) / last, 0.0) if last else 0.0
            last = progress
            if not at.advance(Br, beta if progress > beta * inner(gradient, at.p) else 0.0):
                break
        return at.u, self._times(terms, at.u - x)

    def _pairs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        rows = (k % len(self.S) for k in range(self.learnt - self.count, self.learnt))
        return [(self.S[row], self.Y[row]) for row in rows]

    def _unrolled(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """B = D + sum (y y' - z z'), with z = B s / sqrt(s.B s) for the B of the earlier pairs."""
        terms: list[tuple[np.ndarray, np.ndarray]] = []
        for s, y in self._pairs():
            image = self._times(terms, s)
            is_sound = (pivot := inner(s, image)) > LEAST_SHARE * inner(s, self.diagonal * s)
            terms.append((y, image / math.sqrt(pivot) if is_sound else y))
        return terms

    def _times(self, terms: list[tuple[np.ndarray, np.ndarray]], v: np.ndarray) -> np.ndarray:
        image = self.diagonal * v
        for y, z in terms:
            image += inner(y, v) * y - inner(z, v) * z
        return image


class _Envelope:
    """At a point w, where the model's gradient is q: u = prox(w - T q) and r = w - u.

    The envelope's gradient is (1 / T - B) r. Along the direction p, only the prox is not linear.
    """

    def __init__(self, x: np.ndarray, g: np.ndarray, prox: ProxKernel, steps: np.ndarray, t: float) -> None:
        self._w, self._q, self._prox, self._t, self.T = x, g, prox, t, t * steps
        self.p = self._Bp = self.last_r = np.zeros(x.size)
        self._alpha = 1.0
        self._look(0.0)

    def advance(self, Br: np.ndarray, beta: float) -> bool:
        """To the least point along the next direction, by the Illinois rule. False if none is found."""
        self.p, self._Bp, self.last_r = beta * self.p - self.r, beta * self._Bp - Br, self.r
        across = self.p / self.T - self._Bp
        first = at_low = inner(across, self.r)
        alpha, low, high, at_high = self._alpha, 0.0, math.inf, 0.0
        for trial in range(MOST_TRIALS):
            self._look(alpha)
            if abs(slope := inner(across, self.r)) <= -first * (EASED if trial else EXACT):
                self._w, self._q, self._alpha = self._w + alpha * self.p, self._q + alpha * self._Bp, alpha
                return True
            if slope < 0:
                low, at_low, at_high = alpha, slope, at_high / 2
            else:
                at_low, high, at_high = at_low / (2 if high < math.inf else 1), alpha, slope
            if high < math.inf:
                alpha = low + (high - low) * at_low / (at_low - at_high)
            else:
                alpha /= max(1 - slope / first, 1 / MOST_EXPANSION)
        self._look(low)
        return False

    def _look(self, alpha: float) -> None:
        w, step = self._w + alpha * self.p, self.T * (self._q + alpha * self._Bp)
        self.u = (free := w - step).copy()
        self._prox.apply(self.u, self._t)
        self.r = np.where(self.u == free, step, w - self.u)  # Where the prox did nothing, no digits cancel.
