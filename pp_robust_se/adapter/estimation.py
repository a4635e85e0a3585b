"""One snapshot of a net: the method on its arrays, and then the switchings."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..errors import WARNING_FILTERS, UnobservableError
from ..findings import Status
from ..metering.observability import analyse_usable_rows
from ..method.estimator import Estimator
from ..method.solution import Solution
from ..model.metered_network import MeteredNetwork
from ..options import Options
from ..settings import SETTINGS
from .assembly import build_model
from .grid import Grid
from .net_estimate import NetEstimate
from .start import start_state
from .switching import with_switchings
from .table import Readings
from .three_phase.rows import delta_elements


class NetEstimator:
    """For any number of snapshots of one grid."""

    def __init__(
        self, grid: Grid, readings: Readings, options: Options, start: tuple[Floats, Floats]
    ) -> None:
        """Of the readings, only the meters count. `start` is by bus, in pu and degrees."""
        with WARNING_FILTERS:
            self.model = build_model(grid, readings, options)
        self.grid, self.options, self.start = grid, options, start_state(self.model, *start)
        self._readings, self._on_arrays = readings, Estimator(self.model, options)

    def estimate(self, readings: Readings, trusted: Collection[int] = ()) -> NetEstimate:
        """Raises `UnobservableError`. It looks for no fault in the `trusted` branches."""
        grid, options, start = self.grid, self.options, self.start
        try:
            solution = self._on_arrays.estimate(readings.value, start, trusted=trusted)
        except UnobservableError as error:
            if options.zero_injection != "no_inj_bus" and self._would_zeros_do(readings):
                hint = (
                    "If buses without elements draw nothing, zero_injection='no_inj_bus' will do."
                )
                raise UnobservableError(f"{error} {hint}", error.buses) from None
            raise
        found = self._in_likelier_convention(NetEstimate(grid, readings, options, solution))
        if options.refines:
            found = with_switchings(found)
        if options.mend_model or not any(error.is_applied for error in found.errors):
            return found
        # The faults would pass for a tolerance, so that stays as the mended model has it.
        as_given = Estimator(self.model, replace(options, model_tolerance=found.solution.tolerance))
        errors = [replace(error, is_applied=False) for error in found.errors]
        solution = replace(as_given.estimate(readings.value, start, mend=False), errors=errors)
        return NetEstimate(grid, readings, options, solution, mended=found)

    def forget(self) -> None:
        """Let the next snapshot start as if it were the first."""
        self._on_arrays.warm_start = None
        if self._by_leg is not None:
            self._by_leg[1].warm_start = None

    def _would_zeros_do(self, readings: Readings) -> bool:
        """Return whether the grid is observable if its empty buses draw nothing."""
        model = self._with_empty_buses
        return not analyse_usable_rows(model, model.problem(readings.value)).unobservable.any()

    @cached_property
    def _with_empty_buses(self) -> MeteredNetwork:
        with WARNING_FILTERS:
            options = replace(self.options, algorithm="robust", zero_injection="no_inj_bus")
            return build_model(self.grid, self._readings, options)

    def _in_likelier_convention(self, by_phase: NetEstimate) -> NetEstimate:
        """A meter at a bus reads each phase to earth, but res_bus_3ph adds up a delta's legs."""
        if self._by_leg is None:
            return by_phase
        grid, estimator = self._by_leg
        try:
            solution = estimator.estimate(by_phase.readings.value, self.start)
        except UnobservableError:
            return by_phase
        # Exact readings cost next to nothing, so there a share of the cost is evidence enough.
        cost, other = by_phase.solution.cost, solution.cost
        if not other + min(SETTINGS.ambiguous_within, cost / 2) + 1e-6 < cost:
            return by_phase
        return replace(by_phase, grid=grid, solution=solution)

    @cached_property
    def _by_leg(self) -> tuple[Grid, Estimator] | None:
        grid, meters = self.grid, self.model.meters
        if grid.phases == 1:
            return None
        on_bus = self.model.is_reading & meters.on_bus & ~meters.is_total
        if not np.isin(meters.target[on_bus], grid.elements.busbar[delta_elements(grid)]).any():
            return None
        grid = replace(grid, bus_power_by_leg=True)
        with WARNING_FILTERS:
            return grid, Estimator(build_model(grid, self._readings, self.options), self.options)

    def with_flags_alone(self, values: Floats) -> Solution | None:
        """Before any search for faults. None if that fails."""
        try:
            solution = self._on_arrays.with_flags_alone(values, self.start, True)
        except UnobservableError:
            return None
        return solution if solution.status is Status.SUCCESS else None
