"""`Tracker`: snapshots as they arrive, each estimated with what the earlier ones have shown."""

import copy
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..adapter.grid import Copies, GridReader, contents_of, require_net
from ..adapter.internals import BUS_COLUMNS, Net
from ..adapter.origin import build_model
from ..adapter.start import start_voltages
from ..adapter.table import read_table
from ..adapter.values import read_row
from ..errors import WARNING_FILTERS, OptionError
from ..findings import Finding
from ..method.estimator import Estimator
from ..options import init_and_options
from ..report.words import moment
from ..result import EstimationResult
from ..series.tracker import Past
from .estimate import publish

_LONGEST_GAP = 2 * 3600.0  # seconds; by then the loads and the switching are another story
_TABLES = ("bus", "measurement", *BUS_COLUMNS)


class Tracker:
    """An estimator with memory, for snapshots that arrive one by one.

    Each update starts from the errors, the noise and the taps that the last one found. It also uses
    the last bus powers as pseudo-measurements. They check readings that nothing else checks, and
    carry the estimate through missing readings. A load that really jumps is followed at once.

    Args:
        net: Gives the grid, and the meters with their std_dev. You may change its tables between
            updates. If you add or remove rows, the tracker forgets what it has learnt.
        **options: Those of `estimate`, for the algorithms on this package's own core. Only the
            default, "robust", has a memory.

    Example:
        tracker = Tracker(net, zero_injection="no_inj_bus")
        for time, row in values.iterrows():
            result = tracker.update(row, time)
        print(tracker.events)
    """

    def __init__(self, net: Net, **options: Any) -> None:
        self.net = net
        self._init, given = init_and_options(options)
        self._options, self._reader = replace(given, is_tracked=given.searches), GridReader()
        self._copies: Copies | None = None  # of the net, as it was last read
        self._earlier: list[pd.DataFrame] = []  # the events from before it has forgotten
        self._last: tuple[Any, float] | None = None  # the time, as it was given and in seconds
        with WARNING_FILTERS:
            require_net(net)
            self._read()
            self._past, self._rows = self._new_past(0), self._rows_now()

    @property
    def events(self) -> pd.DataFrame:
        """The events so far, laid out as in a `SeriesResult`. Later snapshots may extend one."""
        with WARNING_FILTERS:
            tables = [*self._earlier, self._past.events(goes_on=True)]
            return pd.concat(
                [each for each in tables if len(each)] or tables[-1:], ignore_index=True
            )

    def update(self, values: pd.Series, time: Any) -> EstimationResult:
        """Estimate one snapshot, and write the net's result tables as `estimate` does.

        Args:
            values: The readings, by the index or the name of `net.measurement`. NaN is a missing
                reading, and so is a meter that is left out. The net's own `value` is not used.
            time: A timestamp or a number of seconds, later than the last. After a gap of more than
                two hours the tracker forgets, and the result has the finding `forgotten`.

        Returns:
            The same result as `estimate`. After a failure, the next update starts from the last
            snapshot that succeeded.

        Raises:
            OptionError, MeasurementError, GridError, UnobservableError: Each names the remedy, and
                leaves the tracker and the net as they were.
        """
        time, second = self._checked(time)
        with WARNING_FILTERS:
            self._read()
            row = read_row(values, self.net.measurement, self._readings.scale)
        reason = self._reason_to_forget(second)
        past = self._new_past(self._past.number) if reason else self._past
        estimate = self._estimator.estimate(row, memory=past.memory_at(second))
        forgotten = Finding("forgotten", f"The tracker has started anew, as {reason}.")
        result = publish(estimate, self.net, [forgotten] if reason else [])
        if reason:
            with WARNING_FILTERS:
                self._earlier.append(self._past.events(goes_on=False))
        past.add(estimate, time, second)
        self._past, self._last, self._rows = past, (time, second), self._rows_now()
        return result

    def _read(self) -> None:
        """Read the net again if it has changed. After an error, everything is as it was."""
        net = self.net
        settings, tables = contents_of(net, ("controller", "output_writer"))
        if "measurement" in tables:
            tables["measurement"] = net.measurement.drop(columns="value", errors="ignore")
        if self._copies and self._copies.match(settings, tables):
            return
        readings = read_table(net, net.get("measurement"))
        grid = self._reader.read(net, True, readings.phases)
        start = start_voltages(net, self._init, self._init)
        self._estimator = Estimator(
            build_model(grid, readings, self._options), self._options, start
        )
        self._readings, self._copies = readings, Copies(settings, tables)

    def _checked(self, time: Any) -> tuple[Any, float]:
        """Return the time for the events, and in seconds."""
        try:
            time = time if isinstance(time, Real) else pd.Timestamp(time)
            second = float(time) if isinstance(time, Real) else time.timestamp()
        except (TypeError, ValueError):
            second = np.nan
        if not np.isfinite(second):
            raise OptionError(f"time must be a timestamp or a number of seconds, not {time!r}.")
        if self._last is None:
            return time, second
        last, last_second = self._last
        if _sort_of(time) != _sort_of(last):
            raise OptionError(f"time must be {_sort_of(last)} like the last one, not {time!r}.")
        if second <= last_second:
            raise OptionError(
                f"time must go forward, but {moment(time)} is not after {moment(last)}. Skip this "
                "snapshot, or make a new Tracker. If the clocks have gone back, pass times in UTC."
            )
        return time, second

    def _reason_to_forget(self, second: float) -> str:
        if self._last and second - self._last[1] > _LONGEST_GAP:
            return f"its last snapshot, at {moment(self._last[0])}, is more than two hours old"
        rows = self._rows_now()
        changed = [name for name in rows if not rows[name].equals(self._rows[name])]
        return f"the rows of net.{changed[0]} have changed" if changed else ""

    def _rows_now(self) -> dict[str, pd.Index]:
        return {name: self.net[name].index for name in _TABLES}

    def _new_past(self, number: int) -> Past:
        """Its events keep the names that the net has now, even if those rows are removed."""
        assert self._copies is not None
        net = copy.copy(self.net)
        net.update(self._copies.tables)
        return Past(net, self._readings, bool(self._options.mend_model), number)


def _sort_of(time: Any) -> str:
    if isinstance(time, Real):
        return "a number"
    return f"a timestamp {'with' if time.tzinfo else 'without'} a time zone"
