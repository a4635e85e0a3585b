"""The order of a file's rows in time: past midnight, and through the change of clocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints, Mask
from .times import DAY, HOUR

# The days, as 100 × month + day, on whose Sunday the clocks change in the north or in the south.
PUT_BACK = (*range(1025, 1108), *range(401, 409))
PUT_FORWARD = (*range(308, 315), *range(325, 332), *range(924, 1008))


def is_night_of(times: pd.Index, days: tuple[int, ...]) -> Mask:
    """Return which local times fall into the night before a Sunday among these days."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return np.zeros(len(times), bool)
    night = times + HOUR
    return (night.weekday == 6) & (night.hour < 6) & (100 * night.month + night.day).isin(days)


def oldest_first(times: pd.Index, meter: Ints) -> Ints:
    """Return the order of the rows by meter and then as in the file, which may run backwards."""
    order = np.argsort(meter, kind="stable")
    steps = _steps(times[order], meter[order])
    if times.dtype.kind in "mM" and (is_short := steps.abs() < DAY / 2).any():
        steps = steps[is_short]  # a long step may be one past midnight
    elif times.dtype.kind == "m":
        return order
    backward, forward = (steps < 0 * steps).sum(), (steps > 0 * steps).sum()
    return order[::-1] if backward > forward else order


def _steps(times: pd.Index, meter: Ints) -> pd.Series:
    """Return each row's distance from the one before it, if that has the same meter."""
    return pd.Series(times).diff().where(np.diff(meter, prepend=-1) == 0)


def past_midnight(times: pd.Index, meter: Ints) -> pd.Index:
    """Move clock times after midnight, and a day's closing 00:00, on to the next day, if that
    puts the rows in order."""
    if times.dtype.kind not in "mM" or not (back := _steps(times, meter) < -HOUR).any():
        return times
    if isinstance(times, pd.TimedeltaIndex):
        days = (_steps(times, meter) < -DAY / 2).groupby(meter).cumsum()
    else:
        days = back & (times == times.normalize())
    later = times + pd.to_timedelta(days.to_numpy(int), "D")
    return times if (_steps(later, meter) < -HOUR).any() else later


def interval_lengths(start: pd.Index, end: pd.Index) -> pd.Index | None:
    """Return the lengths, if most intervals end where another starts. An end may lack its date."""
    if not {start.dtype.kind, end.dtype.kind} <= {"m", "M"} or start.dtype.kind > end.dtype.kind:
        return None
    if all(getattr(stamp, "tz", None) for stamp in (start, end)):
        length = end - start
    else:
        wall, end = (s.tz_localize(None) if s.dtype.kind == "M" else s for s in (start, end))
        length = end - (wall - wall.normalize() if end.dtype != wall.dtype else wall)
        length = _true_lengths(wall, length.where(length > -DAY / 2, length + DAY))
    for gap in pd.to_timedelta([0, 1, 60], "s"):  # an end may be written as 10:14 or 10:14:59
        is_followed = (start + length + gap).isin(start) | (start == start.max())
        if is_followed.mean() > 0.5 and (length > 0 * HOUR).all():
            return length + gap
    return None


def _true_lengths(starts: pd.Index, lengths: pd.Index) -> pd.Index:
    """Return the lengths of intervals in local time, without the hour that a change of clocks adds
    or takes. Such an interval lies in the night of the change, and is an hour off the usual."""
    usual = pd.Series(lengths).median()
    for days, change in ((PUT_FORWARD, HOUR), (PUT_BACK, -HOUR)):
        if (is_off := lengths == usual + change).any():
            lengths = lengths.where(~(is_off & is_night_of(starts, days)), usual)
    return lengths


def is_in_order(times: pd.Index, meter: Ints) -> bool:
    steps = _steps(times, meter)
    return not (steps < 0 * steps).any()


def second_pass(times: pd.Index, meter: Ints, least: pd.Timedelta = 0 * HOUR) -> Mask:
    """Return the rows that go through an hour again, on a night when clocks are put back. They
    follow a step back of at `least` this length."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return np.zeros(len(times), bool)
    if not (is_back := (steps := _steps(times, meter)).between(-HOUR, -least)).any():
        return np.zeros(len(times), bool)
    hour = times.floor("h")
    is_back &= is_night_of(times, PUT_BACK) & (hour == (times - steps.array).floor("h"))
    return (is_back | (is_back & (steps < 0 * HOUR)).groupby([meter, hour]).cummax()).to_numpy()


@dataclass(frozen=True)
class Timeline:
    """A clock that is never put back, for local times that are."""

    folds: pd.Index  # the ends of the hours that repeat

    @classmethod
    def of(cls, times: pd.Index, again: Mask) -> "Timeline":
        return cls(
            (times[again].floor("h") + HOUR).unique().sort_values() if again.any() else times[:0]
        )

    def steady(self, times: pd.Index, again: Mask) -> pd.Index:
        if not len(self.folds):
            return times
        again = again & (times.floor("h") + HOUR).isin(self.folds)
        return times + pd.to_timedelta(self.folds.searchsorted(times, "right") + again, "h")

    def local(self, steady: Any) -> pd.Index:
        if not len(self.folds):
            return steady
        starts = self.folds + pd.to_timedelta(np.arange(len(self.folds)), "h")
        return steady - pd.to_timedelta(starts.searchsorted(steady, "right"), "h")
