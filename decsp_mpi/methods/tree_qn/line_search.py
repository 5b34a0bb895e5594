"""A line search on slopes alone. Near the answer, differences of function values would be rounding."""

from __future__ import annotations

import math
from dataclasses import dataclass

from decsp_mpi.methods.tree_qn import parameters as limits


@dataclass
class LineSearch:
    """For a length t in (0, 1] at which the approximate Wolfe conditions hold (Hager and Zhang 2005):

        STEEPEST_FALL <= slope(t) <= STEEPEST_RISE,    where slope(0) = -1

    The whole step is never too short, since a longer one might leave the constraints. The model's damping
    lengthens the next one instead. Otherwise regula falsi narrows the bracket from `low` to `high`.
    """

    length: float = 1.0
    low: float = 0.0
    high: float = 1.0
    low_slope: float = -1.0
    high_slope: float = 0.0
    trials: int = 0

    @property
    def stride(self) -> float:
        """From the longest step that is known to be too short."""
        return self.length - self.low

    def accepts(self, slope: float, error: float = 0.0) -> bool:
        """The slope at `length` is known to within `error`. If it will not do, `length` moves on."""
        self.trials += 1
        if not slope - error <= limits.STEEPEST_RISE:
            self.high, self.high_slope = self.length, slope if math.isfinite(slope) else math.inf
            self.length = self._shorter()
        elif slope + error < limits.STEEPEST_FALL and self.length < 1:
            self.low, self.low_slope = self.length, slope
            self.length = self._longer()
        else:
            return True
        return False

    def _shorter(self) -> float:
        has_failed = not self.low and (self.trials > 1 or self.high_slope == math.inf)
        return self._interpolated(limits.DEEP_CUT if has_failed else limits.LEAST_CUT)

    def _longer(self) -> float:
        """At least the geometric middle, since the bracket may span many decades."""
        return max(self._interpolated(0.0), math.sqrt(self.low * self.high))

    def _interpolated(self, least_share: float) -> float:
        share = self.low_slope / (self.low_slope - self.high_slope)
        return self.low + (self.high - self.low) * min(max(share, least_share), 1 - limits.LEAST_CUT)
