"""Numbers, times and chances for a sentence."""

from typing import Any

import numpy as np
import pandas as pd


def amount(value: float, unit: str, std: float = np.nan) -> str:
    """Return a number with its unit, and with its standard deviation if that is known."""
    number = f"{value:.3f}" if unit == "pu" and abs(value) < 10 else _digits(value, 3)
    return f"{number} ± {_digits(std, 2)} {unit}" if np.isfinite(std) else f"{number} {unit}"


def _digits(value: float, digits: int) -> str:
    is_plain = 10 ** (digits - 1) <= abs(value) < 1e9
    return f"{value:.0f}" if is_plain else f"{value:.{digits}g}"


def chance(probability: float) -> str:
    if np.isnan(probability):
        return "not known"
    return "over 99 %" if probability > 0.99 else f"{100 * probability:.0f} %"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"1 {noun}" if count == 1 else f"{count} {plural or noun + 's'}"


def moment(time: Any) -> str:
    """Return the time of a snapshot."""
    if not isinstance(time, pd.Timestamp):
        return f"snapshot {time}"
    return time.isoformat(" ", "seconds" if time.second else "minutes")


def period(first: Any, last: Any) -> str:
    """Return "from … to …", with the date only once, or "at …" for a single snapshot."""
    if first == last:
        return f"at {moment(first)}"
    start, end = moment(first), moment(last)
    if isinstance(first, pd.Timestamp) and first.date() == last.date():
        end = end.partition(" ")[2]
    return f"from {start} to {end}"


def hours_of(first: Any, last: Any, snapshots: int) -> float:
    """Return how long these snapshots stand for, the last one too; NaN if they have no clock."""
    if not isinstance(first, pd.Timestamp) or not last > first:
        return np.nan
    return (last - first) / pd.Timedelta(hours=1) * snapshots / (snapshots - 1)
