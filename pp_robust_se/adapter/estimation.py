"""One snapshot of a net: the method on its arrays, and then the switchings."""

from collections.abc import Collection
from dataclasses import replace

from ..arrays import Floats
from ..errors import UnobservableError
from ..findings import Status
from ..method.estimator import Estimator
from ..method.solution import Solution
from ..model.metered_network import MeteredNetwork
from ..options import Options
from .grid import Grid
from .net_estimate import NetEstimate
from .switching import with_switchings
from .table import Readings


class NetEstimator:
    """For any number of snapshots of one grid."""

    def __init__(
        self, grid: Grid, model: MeteredNetwork, options: Options, start: Floats | None
    ) -> None:
        self.grid, self.model, self.options, self.start = grid, model, options, start
        self._on_arrays = Estimator(model, options)

    def estimate(self, readings: Readings, trusted: Collection[int] = ()) -> NetEstimate:
        """Raises `UnobservableError`. It looks for no fault in the `trusted` branches."""
        grid, options, start = self.grid, self.options, self.start
        solution = self._on_arrays.estimate(readings.value, start, trusted=trusted)
        found = NetEstimate(grid, readings, options, solution)
        if options.refines:
            found = with_switchings(found)
        if options.mend_model or not any(error.is_applied for error in found.errors):
            return found
        # The faults would pass for a tolerance, so that stays as the mended model has it.
        as_given = Estimator(self.model, replace(options, model_tolerance=found.solution.tolerance))
        errors = [replace(error, is_applied=False) for error in found.errors]
        solution = replace(as_given.estimate(readings.value, start, mend=False), errors=errors)
        return NetEstimate(grid, readings, options, solution, mended=found)

    def with_flags_alone(self, values: Floats) -> Solution | None:
        """Before any search for faults. None if that fails."""
        try:
            solution = self._on_arrays.with_flags_alone(values, self.start, True)
        except UnobservableError:
            return None
        return solution if solution.status is Status.SUCCESS else None
