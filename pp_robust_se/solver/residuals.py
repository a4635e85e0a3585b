"""A least-squares fit with some readings rejected, and the statistics of its residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Mask
from .gain import Gain
from .problem import Iterate, Problem

LEAST_VARIANCE = 1e-7  # of a residual; a smaller one is rounding
CRITICAL_VARIANCE = 1e-4  # of a residual; an error would take 400 std_dev to show


@dataclass(frozen=True, eq=False)
class Fit:
    problem: Problem
    iterate: Iterate
    gain: Gain
    rejected: Mask

    @property
    def rejections(self) -> int:
        return int(np.count_nonzero(self.rejected))

    @cached_property
    def residual(self) -> Floats:
        """As if the iteration had run to its end. What it leaves would swamp the tiny residual of
        a nearly critical reading."""
        r = self.iterate.point.residual
        return r - self.gain.jacobian @ self.gain.fit(r * ~self.rejected)

    @cached_property
    def side(self) -> Floats:
        return (2.0 * self.rejected - 1.0) * self.problem.active

    @cached_property
    def variance(self) -> Floats:
        """Of each residual."""
        return 1 + self.side * self.gain.row_variances

    @cached_property
    def critical(self) -> Mask:
        """Kept readings whose errors would not show."""
        return self.problem.noisy & ~self.rejected & (self.variance < CRITICAL_VARIANCE)

    @cached_property
    def normalised(self) -> Floats:
        """|r| over its own standard deviation."""
        testable = self.problem.noisy & (self.variance > LEAST_VARIANCE)
        return testable * np.abs(self.residual) / np.sqrt(np.fmax(self.variance, 1e-100))

    @property
    def detectable(self) -> Floats:
        """The error, per unit, that would give each row a normalised residual of 1."""
        shown = np.where(self.rejected, 1 / np.maximum(self.variance, 1.0), self.variance)
        is_checked = shown > LEAST_VARIANCE
        size = self.problem.std / np.sqrt(np.where(is_checked, shown, 1.0))
        return np.where(is_checked, size, np.inf)

    @cached_property
    def squares(self) -> float:
        """Σ r² over the kept rows."""
        kept = self.iterate.point.residual[self.problem.noisy & ~self.rejected]
        return float(kept @ kept)
