"""The estimate of one net, priced so that it can be compared with that of a switched copy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Mask
from ..errors import WARNING_FILTERS, EstimationError
from ..findings import ModelError
from ..method.estimator import Estimator
from ..method.solution import Solution
from ..model.rows import Kind
from ..options import Options
from .assembly import build_model
from .grid import Grid
from .internals import Net
from .table import Readings


@dataclass(frozen=True)
class NetEstimate:
    grid: Grid
    readings: Readings
    options: Options
    solution: Solution
    switchings: tuple[ModelError, ...] = ()  # found, and in the grid if they are applied
    other_voltages: tuple[Floats, ...] = ()  # buses × (angle, magnitude), if switched otherwise
    mended: "NetEstimate | None" = None  # if this one leaves its faults of the model as they are

    @property
    def errors(self) -> list[ModelError]:
        return [*self.switchings, *self.solution.errors]

    @property
    def balanced(self) -> Grid:
        return self.grid.positive_sequence or self.grid

    @cached_property
    def live_on_dead(self) -> Mask:
        """Readings that are far from zero, on elements that the model holds dead."""
        readings, solution = self.readings, self.solution
        limit = solution.threshold * solution.evidence.noise_scale * readings.std
        rows = (np.abs(readings.value) > limit) & (readings.kind != Kind.VA)
        rows &= readings.kind != Kind.IA
        rows[solution.model.source] = False
        return rows & np.isfinite(readings.value)

    @property
    def unexplained(self) -> set[int]:
        """The positions of the readings that flags alone leave in conflict with this net."""
        solution = self.solution
        source, fit = solution.model.source, (solution.with_flags_alone or solution.explanation).fit
        flagged = source[fit.rejected[: len(source)]]
        return {*flagged.tolist(), *np.flatnonzero(self.live_on_dead).tolist()}

    @property
    def cost(self) -> float:
        return self.solution.cost + self.solution.threshold**2 * int(self.live_on_dead.sum())

    def with_net(self, net: Net) -> "NetEstimate | None":
        """None if the other net cannot be estimated, or hides part of the grid."""
        try:
            with WARNING_FILTERS:
                grid = self.grid.with_net(net)
                model = build_model(grid, self.readings, self.options)
            solution = Estimator(model, self.options).estimate(self.readings.value)
        except EstimationError:
            return None
        if solution.unobservable.sum() > self.solution.unobservable.sum():
            return None
        return NetEstimate(grid, self.readings, self.options, solution)
