"""The energies of a meter's intervals as mean powers."""

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Mask
from ..errors import MeasurementError
from .records import Records
from .times import HOUR

SIDES = ("start", "end")  # of its interval, which a row's time may be


def interval_hours(
    records: Records, rows: slice, energies: Floats, name: str, interval: Any
) -> Floats:
    """Return the length of the interval in each of one meter's `rows`, or refuse the meter.

    `energies` has NaN for a blank. `interval` is None, one of `SIDES`, or a length of time.
    """

    def error(row: int, complaint: str) -> MeasurementError:
        return records.table.error(records.cells.index[rows][row], f"{name!r} {complaint}")

    is_counter, may_be_counter = _looks_like_counter(energies[np.isfinite(energies)])
    if is_counter or (may_be_counter and interval is None):
        remedy = "" if is_counter else ". If it is that already, pass interval='15min' or so"
        complaint = "has energies that hardly ever fall, as on a counter"
        raise error(0, f"{complaint}. Export the energy of each interval{remedy}")
    if isinstance(interval, pd.Timedelta):
        return np.full(len(energies), interval / HOUR)
    if records.length is not None:
        return records.length[rows].to_numpy() / HOUR

    elapsed = records.elapsed_hours[rows]
    stamps = np.unique(elapsed[~np.isnan(energies)])
    if len(stamps) < 2 or np.isnan(stamps).any():
        raise error(0, "is an energy, but its times give no interval. Pass interval='15min' or so")
    steps = _without_gaps(np.diff(stamps))
    if interval is None:
        usual = _usual(_without_gaps(np.diff(np.unique(elapsed))))
        for stamp in stamps[:-1][~_is_close(steps, usual)][:1]:
            raise error(
                int(np.argmax(elapsed == stamp)),
                "is an energy, and the step of its times changes. If each time begins an interval "
                "that lasts until the next, pass interval='start', and if it ends one, "
                "interval='end'. If rows are missing, pass the length, as in interval='15min'",
            )
        return np.full(len(energies), usual)
    lengths = np.append(steps, steps[-1]) if interval == "start" else np.append(steps[0], steps)
    return lengths[np.searchsorted(stamps, elapsed).clip(max=len(stamps) - 1)]


def _usual(steps: Floats) -> float:
    return float(np.quantile(steps, 0.5, method="lower"))


def _is_close(hours: Floats, other: Floats | float) -> Mask:
    """A poll may come late by a twentieth of its interval, and by a minute at most."""
    return np.abs(hours - other) <= np.minimum(other / 20, 1 / 60)


def _without_gaps(steps: Floats) -> Floats:
    """Replace each step over missing rows by the regular step beside it. A gap is a multiple of
    that step, and stands alone. Two longer steps in a row may be longer intervals."""
    repeats = _is_close(steps[1:], steps[:-1])
    is_regular = np.append(repeats, False) | np.append(False, repeats) | (steps == steps.min())
    regular = pd.Series(steps).where(is_regular).ffill().bfill().to_numpy()
    multiple = np.maximum(np.round(steps / regular), 1)
    return np.where(
        ~is_regular & _is_close(steps - (multiple - 1) * regular, regular), regular, steps
    )


def _looks_like_counter(energies: Floats) -> tuple[bool, bool]:
    """Return whether the values are surely a counter's readings, and whether they may be.

    The energies of intervals fall about as often as they rise. A counter falls only where it is
    reset or a poll fails. It is known by many rises, or by a few that are small beside its reading.
    """
    if (energies < 0).sum() > (energies > 0).sum():
        energies = -energies  # a counter of exports may run below zero
    readings = energies[energies > 0]  # a failed poll is often written as 0 or −1
    ratios = readings[1:] / readings[:-1]
    rises, resets = ratios[ratios > 1], np.count_nonzero(ratios < 0.5)
    other_falls = np.count_nonzero(ratios < 1) - resets
    if len(rises) < 2 or len(rises) < 2 * resets + 5 * other_falls:
        return False, False
    are_small = bool(np.median(rises) < 1.02)
    is_sure = len(rises) >= (3 if are_small else 24) and not other_falls
    return is_sure, are_small or len(rises) >= 6
