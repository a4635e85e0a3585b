"""A tracker's part between its updates: what it remembers, and the events so far."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..adapter.internals import Net
from ..adapter.table import Readings
from ..arrays import Floats
from ..bad_data.causes import FROZEN
from ..findings import Status
from ..method.drift import powers_after
from ..method.estimate import Estimate
from ..method.memory import Memory, Opinion
from ..method.opinions import memory_of, opinions_of
from ..model.quantities import Kind
from .episodes import Chronicle
from .events import Clock, event_table
from .meter_log import MeterLog

_TIDY_EVERY = 64  # snapshots, after which the times that no event needs are dropped


class Past:
    """The snapshots since a tracker has last forgotten. The first has this number."""

    def __init__(self, net: Net, readings: Readings, mends: bool, number: int) -> None:
        self.number, self._net, self._readings = number, net, readings
        self._memory, self._second = Memory(), 0.0  # of the last snapshot that has succeeded
        self._chronicle, self._log = Chronicle(mends), MeterLog(readings)
        self._times: dict[int, object] = {}
        self._last_values: Floats = np.full(len(readings.index), np.nan)

    def memory_at(self, second: float) -> Memory:
        """Return what a snapshot at this time is to start from."""
        powers = self._memory.powers and self._memory.powers._replace(seconds=second - self._second)
        return replace(self._memory, powers=powers)

    def add(self, estimate: Estimate, time: object, second: float) -> None:
        """Take in a snapshot that has started from `memory_at` that second."""
        values, causes = estimate.best.snapshot.values, None
        noise: Floats = np.ones(len(Kind))
        if estimate.status is Status.SUCCESS:
            source, noise = estimate.best.model.source, estimate.best.snapshot.noise
            causes = np.full(len(values), -1)
            causes[source] = estimate.causes[: len(source)]
            causes[(causes >= 0) & (values == self._last_values) & (values != 0)] = FROZEN
            self._chronicle.add(self.number, self._remember(estimate, second))
        self._log.add(self.number, values, causes, noise)
        self._times[self.number], self._last_values = time, values
        self.number += 1
        if self.number % _TIDY_EVERY == 0:
            spans = [*self._chronicle.spans(), *self._log.spans()]
            needed = {each for start, stop in spans for each in (start - 1, start, stop - 1, stop)}
            needed.add(self.number - 1)
            self._times = {k: time for k, time in self._times.items() if k in needed}

    def events(self, goes_on: bool) -> pd.DataFrame:
        """Return the events. Unless it `goes_on`, each has its end."""
        episodes = [each for each in self._chronicle.episodes() if not each.is_beaten]
        numbers = [*self._times, *[self.number] * (not goes_on)]
        clock = Clock(pd.Index([*self._times.values()]), np.array(numbers, np.int64))
        return event_table(
            self._net, self._readings, clock, [*episodes, *self._log.episodes(episodes)]
        )

    def _remember(self, estimate: Estimate, second: float) -> Sequence[Opinion]:
        if not estimate.best.options.searches:
            return ()
        before = self.memory_at(second)
        opinions = opinions_of(estimate, before)
        powers = powers_after(estimate.likeliest, before.powers)
        self._memory, self._second = replace(memory_of(estimate, opinions), powers=powers), second
        return opinions
