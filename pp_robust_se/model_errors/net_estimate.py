"""An estimate of a net as it might really be, priced so that it can be compared with others."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..adapter.assembly import build_model
from ..adapter.grid import Grid, read_grid
from ..adapter.internals import Net
from ..adapter.table import Readings
from ..arrays import Floats, Mask
from ..errors import EstimationError
from ..faults.snapshot import SnapshotFactory
from ..findings import Finding, Status
from ..method.solution import Solution
from ..method.steps import solve
from ..model.metered_network import MeteredNetwork
from ..model.rows import Kind
from ..options import Options
from ..settings import SETTINGS


@dataclass(frozen=True)
class NetEstimate:
    grid: Grid
    readings: Readings
    options: Options
    solution: Solution

    @classmethod
    def of(
        cls,
        grid: Grid,
        readings: Readings,
        options: Options,
        model: MeteredNetwork,
        start: Floats | None = None,
    ) -> "NetEstimate":
        snapshot = SnapshotFactory(model, options.allow_partial).prepare(readings.value, start)
        return cls(grid, readings, options, solve(snapshot, options))

    @property
    def succeeded(self) -> bool:
        return self.solution.status is Status.SUCCESS

    @property
    def price(self) -> float:
        """What a fault in the model must save: clearly more than one bad reading would."""
        return self.solution.threshold**2 + SETTINGS.ambiguous_within

    @property
    def low_price(self) -> float:
        """For a fault that one flag is enough to show: most of what that flag costs."""
        return 0.75 * self.solution.threshold**2

    @cached_property
    def stray(self) -> Mask:
        """Readings that are far from zero, on elements that the model holds dead."""
        readings, solution = self.readings, self.solution
        limit = solution.threshold * solution.evidence.noise_scale * readings.std
        stray = (np.abs(readings.value) > limit) & ~np.isin(readings.kind, (Kind.VA, Kind.IA))
        stray[solution.model.source] = False
        return stray & np.isfinite(readings.value)

    @property
    def conflicts(self) -> set[int]:
        """The positions of the readings that this model cannot account for."""
        source = self.solution.model.source
        flagged = source[self.solution.evidence.rejected[: len(source)]]
        return {*flagged.tolist(), *np.flatnonzero(self.stray).tolist()}

    @cached_property
    def cost(self) -> float:
        if not self.succeeded:
            return np.inf
        threshold = self.solution.threshold
        return self.solution.evidence.cost(threshold) + threshold**2 * int(self.stray.sum())

    def refutes(self, other: "NetEstimate", price: float) -> bool:
        """Whether the readings speak for this study and against the other's values.

        To converge is no evidence: readings that nothing checks fit with either sign. So the
        other's values must be impossible, or cost `price` more at every state near this one.
        """
        if not self.succeeded or self is other:
            return False
        mine, theirs = self.solution, other.solution
        if theirs.snapshot.prior.impossible.sum() > 2 * mine.snapshot.prior.impossible.sum():
            return True
        rows, fit = slice(len(mine.model.source)), mine.evidence
        change = np.zeros(len(fit.rejected))
        change[rows] = theirs.fit.problem.values[rows] - fit.problem.values[rows]
        with_shunts = int(mine.model.meters.with_shunts) - int(theirs.model.meters.with_shunts)
        change += with_shunts * mine.model.meters.shunt * mine.model.is_reading
        kept = fit.problem.active & ~fit.rejected
        left = fit.gain.unexplained(kept * (fit.residual + change / fit.problem.std))
        cost = np.sum(left[kept] ** 2 - fit.residual[kept] ** 2) / fit.noise_scale**2
        return bool(cost > price)

    def with_values(self, values: Floats) -> "NetEstimate":
        readings = replace(self.readings, value=values)
        return NetEstimate.of(self.grid, readings, self.options, self.solution.model)

    def with_model(self, net: Net, options: Options | None = None) -> "NetEstimate":
        """Itself, if the other model cannot be estimated or hides part of the grid."""
        options = options or self.options
        try:
            grid = read_grid(net)
            other = NetEstimate.of(
                grid, self.readings, options, build_model(grid, self.readings, options)
            )
        except EstimationError:
            return self
        return (
            self if other.solution.unobservable.sum() > self.solution.unobservable.sum() else other
        )


class Hypothesis(NamedTuple):
    finding: Finding
    current: NetEstimate
    price: float
