"""What a worker does: one snapshot after another, on one grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..adapter.changes import Setting, with_settings
from ..adapter.grid import Grid
from ..adapter.origin import build_model
from ..adapter.table import Readings
from ..arrays import Floats
from ..errors import WARNING_FILTERS, GridError
from ..method.estimator import Estimator
from ..options import Options
from .outcome import Outcome

_BATCH_READINGS = 2**18  # about a second's work, which is not worth sharing
_BATCH_SNAPSHOTS = (8, 32)  # least and most; the first of a batch takes longer than the others


def batch_size(readings: Readings) -> int:
    """It must not depend on the workers, as each snapshot starts from the one before."""
    least, most = _BATCH_SNAPSHOTS
    return max(least, min(most, _BATCH_READINGS // max(len(readings.index), 1)))


class Case(NamedTuple):
    time: int
    values: Floats
    profiles: list[Setting]
    details: Any


class BatchRunner:
    """Keeps its last estimator, for as long as the grid and its profiles stay the same."""

    def __init__(self, readings: Readings, options: Options, start: tuple[Floats, Floats]) -> None:
        self._readings, self._options, self._start = readings, options, start
        self._last: tuple[Grid, list[bytes], Estimator] | None = None

    def run(
        self, function: Callable, grid: Grid | GridError, cases: list[Case]
    ) -> list[tuple[int, Any]]:
        """Call the function on each case. The memory of an `Outcome` goes to the next request."""
        if isinstance(grid, GridError):
            return [(case.time, grid) for case in cases]
        results, memory = [], None
        for k, (time, values, profiles, details) in enumerate(cases):
            estimator = self._estimator(grid, profiles)
            if k == 0:
                estimator.warm_start = None
            readings = self._readings.with_values(values)
            if memory is not None:
                details = details._replace(memory=memory)
            results.append((time, result := function(estimator, readings, details)))
            memory = (result.memory or memory) if isinstance(result, Outcome) else None
        return results

    def _estimator(self, grid: Grid, profiles: list[Setting]) -> Estimator:
        key = [setting.values.tobytes() for setting in profiles]
        if self._last is None or self._last[0] is not grid or self._last[1] != key:
            self._last = None  # so that two models are never held at once
            with WARNING_FILTERS:
                present = (
                    grid.with_net(with_settings(grid.net, profiles), True) if profiles else grid
                )
            model = build_model(present, self._readings, self._options)
            self._last = grid, key, Estimator(model, self._options, self._start)
        return self._last[2]
