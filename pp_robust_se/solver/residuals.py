"""A least-squares fit with some readings rejected, and the statistics of its residuals."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Mask
from ..settings import SETTINGS
from .gain import Gain
from .problem import Iterate, Problem


@dataclass(frozen=True, eq=False)
class Fit:
    problem: Problem
    iterate: Iterate
    gain: Gain
    rejected: Mask
    noise_scale: float = 1.0
    alternatives: Floats = field(
        default_factory=lambda: np.empty((0, 3))
    )  # see `flag_search.Round`

    @property
    def flags(self) -> int:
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
        return self.problem.noisy & ~self.rejected & (self.variance < SETTINGS.critical_variance)

    @cached_property
    def normalised(self) -> Floats:
        """|r| over its own standard deviation, at the declared noise level."""
        testable = self.problem.noisy & (self.variance > SETTINGS.least_variance)
        return testable * np.abs(self.residual) / np.sqrt(np.fmax(self.variance, 1e-100))

    @property
    def detectable(self) -> Floats:
        """The error, per unit, that would give each row a normalised residual of 1."""
        shown = np.where(self.rejected, 1 / np.maximum(self.variance, 1.0), self.variance)
        is_checked = shown > SETTINGS.least_variance
        size = self.noise_scale * self.problem.std / np.sqrt(np.where(is_checked, shown, 1.0))
        return np.where(is_checked, size, np.inf)

    @cached_property
    def squares(self) -> float:
        """Σ r² over the kept rows, at the declared noise level."""
        kept = self.iterate.point.residual[self.problem.noisy & ~self.rejected]
        return float(kept @ kept)

    def reweighted(self, problem: Problem) -> "Fit":
        """The linear forecast of the fit with the std of `problem`.

        Under very vague rows the fit itself may have no solution. The forecast always has one, and
        is as good a test, since the true state lies close to this one.
        """
        if problem is self.problem:
            return self
        point = problem.linearise(self.iterate.x)
        gain = problem.gain(point, self.gain.weights)
        shift = gain.jacobian @ gain.fit(point.residual * ~self.rejected, refinements=1)
        iterate = replace(self.iterate, point=point._replace(residual=point.residual - shift))
        return replace(self, problem=problem, iterate=iterate, gain=gain)

    def gain_for(self, problem: Problem, x: Floats, rejected: Mask) -> Gain | None:
        """Its own, if that also serves a fit of other values from this state and these flags."""
        own, end = self.problem, self.iterate
        is_near = end.x is x and end.last_step < SETTINGS.reuse_factor_below
        if not is_near or problem.function is not own.function or end.point.bend is not None:
            return None
        mine = self.rejected, own.std, own.active, own.pinned
        theirs = rejected, problem.std, problem.active, problem.pinned
        return self.gain if all(map(np.array_equal, mine, theirs)) else None

    def cost(self, threshold: float) -> float:
        """−2 log likelihood, up to a constant, with each flag priced at threshold²."""
        flags = threshold**2 * self.flags if self.flags else 0.0
        noise = 2 * self.problem.redundancy * np.log(self.noise_scale)
        return float(self.squares / self.noise_scale**2 + flags + noise)
