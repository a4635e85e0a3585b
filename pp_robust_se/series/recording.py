"""A net with its recorded values and changes, and the passes over its snapshots."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from ..adapter.changes import Changes, at_time, read_changes, with_settings
from ..adapter.edits import edited, with_factors, without_controllers
from ..adapter.grid import Grid, read_grid, require_net
from ..adapter.internals import Net
from ..adapter.start import start_voltages
from ..adapter.table import Readings, read_table
from ..adapter.three_phase.labels import relabelled
from ..adapter.values import Values, read_values
from ..arrays import Floats, Ints
from ..errors import WARNING_FILTERS, GridError
from ..hypotheses.hypothesis import Hypothesis
from ..method.estimator import Estimator
from ..options import Options, init_and_options
from .batches import BatchRunner, Case, batch_size
from .workers import Workers

KEPT_GRIDS = 16  # from one pass to the next; within a pass, each is converted once in any case
_Result = TypeVar("_Result")


class Job(NamedTuple):
    """One snapshot's part in a pass."""

    errors: tuple[Hypothesis, ...] = ()  # corrected in its grid
    details: Any = None  # for the function that the pass calls


@dataclass(frozen=True)
class Recording:
    net: Net
    readings: Readings
    values: Values
    changes: Changes
    options: Options
    start: tuple[Floats, Floats]
    workers: Workers
    factors: pd.Series | None = None  # on the impedances, by table and element
    _grids: dict[tuple, Grid | GridError] = field(default_factory=dict, init=False)

    @classmethod
    def read(
        cls,
        net: Net,
        values: pd.DataFrame,
        changes: Mapping[Any, Any] | None,
        workers: Workers,
        keywords: dict[str, Any],
    ) -> "Recording":
        init, options = init_and_options(keywords)
        with WARNING_FILTERS:
            options.warn_of_unused()
            require_net(net)
            readings = read_table(net, net.get("measurement"))
            table = read_values(values, net.measurement, readings.scale)
            told, start = read_changes(net, changes, values.index), start_voltages(net, init, init)
        recording = cls(without_controllers(net), readings, table, told, options, start, workers)
        recording._require_a_grid()
        return recording

    @property
    def times(self) -> pd.Index:
        return self.values.frame.index

    def with_options(self, **changes: Any) -> "Recording":
        other = replace(self, options=replace(self.options, **changes))
        other._grids.update(self._grids)
        return other

    def with_phases(self, phases: Ints) -> "Recording":
        with WARNING_FILTERS:
            net, readings = relabelled(self.net, self.readings, phases)
        return replace(self, net=net, readings=readings)

    def run(
        self,
        function: Callable[[Estimator, Readings, Any], _Result],
        times: Iterable[int],
        job_at: Callable[[int], Job],
        stage: str,
        here: bool = False,
    ) -> Iterator[tuple[int, _Result | GridError]]:
        """Call the function on these snapshots, grid by grid, in an order that does not depend on
        the workers. It runs in this process if `here`."""
        groups: dict[tuple, list[int]] = defaultdict(list)
        for time in times:
            groups[self._key(time, job_at(time).errors)].append(time)
        if count := sum(map(len, groups.values())):
            self.workers.expect(stage, count)
            batches = self._batches(groups.values(), job_at)
            is_serial = here or self.workers.count == 1
            tasks = (
                ((self._runner if is_serial else self._new_runner()).run, function, *batch)
                for batch in batches
            )
            yield from self.workers.run(tasks, here)

    @cached_property
    def _runner(self) -> BatchRunner:
        return self._new_runner()

    def _new_runner(self) -> BatchRunner:
        return BatchRunner(self.readings, self.options, self.start)

    def _batches(
        self, groups: Iterable[list[int]], job_at: Callable[[int], Job]
    ) -> Iterator[tuple[Grid | GridError, list[Case]]]:
        size = batch_size(self.readings)
        for times in groups:
            grid = self._grid(times[0], job_at(times[0]).errors)
            for batch in (times[first : first + size] for first in range(0, len(times), size)):
                with WARNING_FILTERS:
                    rows = self.values.at(batch)
                cases = [
                    Case(time, row, at_time(self.changes.profiles, time), job_at(time).details)
                    for time, row in zip(batch, rows, strict=True)
                ]
                yield grid, cases

    def _key(self, time: int, errors: tuple[Hypothesis, ...]) -> tuple:
        return self.changes.grid_key(time), *errors

    def _grid(self, time: int, errors: tuple[Hypothesis, ...]) -> Grid | GridError:
        key = self._key(time, errors)
        grid = self._grids.pop(key, None)
        if grid is None:
            with WARNING_FILTERS:
                net = edited(with_settings(self.net, at_time(self.changes.of_grid, time)), errors)
                try:
                    grid = read_grid(with_factors(net, self.factors), phases=self.readings.phases)
                except GridError as error:
                    grid = error
        self._grids[key] = grid
        if len(self._grids) > KEPT_GRIDS:
            del self._grids[next(iter(self._grids))]
        return grid

    def _require_a_grid(self) -> None:
        """A grid that cannot be modelled fails its own snapshots, unless the net is at fault."""
        if not len(self.times):
            with WARNING_FILTERS:
                read_grid(self.net, phases=self.readings.phases)
        elif isinstance(first := self._grid(0, ()), GridError):
            if not self.changes.of_grid:
                raise first
            with WARNING_FILTERS:
                read_grid(self.net, phases=self.readings.phases)
