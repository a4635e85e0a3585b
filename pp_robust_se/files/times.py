"""Cells as times: ISO or local dates, with or without a zone."""

import re
from collections.abc import Callable, Sequence
from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import OptionError
from .table import Table

_MONTH = r"[^\W\d_]{3,9}\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)|\d{8}(?=[T _-]\d)"
    rf"|\d\d?\.?[- /]?{_MONTH}[- /,]*(?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME = re.compile(
    rf"(?:[^\W\d_]{{2,10}}\.?,? )??(?P<date>{_DATE})"
    r"(?:(?:T|[\s,_-]+)(?P<h>\d\d?):?(?P<m>\d\d)(?::?(?P<s>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]\.?m\.?|Uhr)?"
    r"\s*(?P<zone>[a-z]{1,4}|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?)?)?",
    re.I,
)
_CLOCK_ALONE = re.compile(
    r"\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]\.?m\.?|Uhr)?\s*(Z|[+-][\d:]+)?", re.I
)
_STEP = re.compile(r"\d{1,18}")
# Hours ahead of UTC. Others, such as CST and IST, stand for several zones.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1} | {
    "CEST": 2,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
}
_Complain = Callable[[Any, str], Exception]


def is_date(cell: Any) -> bool:
    return type(cell) is str and _TIME.fullmatch(cell) is not None


def is_clock(cell: Any) -> bool:
    return type(cell) is str and _CLOCK_ALONE.fullmatch(cell) is not None


def is_step(cell: Any) -> bool:
    return type(cell) is str and _STEP.fullmatch(cell) is not None


def read_times(table: Table, texts: Sequence[str], lines: Ints, dayfirst: bool | None) -> pd.Index:
    """Whole numbers stay numbers, and times without a date become durations."""

    def complain(is_faulty: Any, complaint: str) -> Exception:
        first = int(np.argmax(is_faulty))
        return table.error(lines[first], f"{texts[first][:40]!r} {complaint}")

    if not isinstance(dayfirst, bool | np.bool_ | None):
        raise OptionError(f"dayfirst must be True, False or None, not {dayfirst!r}.")
    if all(map(is_step, texts)):
        return pd.Index([int(text) for text in texts], np.int64)
    if all(map(is_clock, texts)):
        times = read_times(table, [f"2000-01-01 {text}" for text in texts], lines, None)
        return times.tz_localize(None) - pd.Timestamp("2000-01-01")
    found = [_TIME.fullmatch(text) for text in texts]
    if not all(found):
        raise complain(
            [own is None for own in found],
            "is not a time. Write it like 2026-03-02 14:30, or delete the line",
        )
    parts = pd.DataFrame([own.groupdict("") for own in found if own])
    local = _dates(parts.date, dayfirst, complain) + _clocks(parts, complain)
    return _with_zones(pd.DatetimeIndex(local), parts.zone, complain)


def _dates(texts: pd.Series, dayfirst: bool | None, complain: _Complain) -> pd.Series:
    texts = texts.str.replace(r"(?<=\d[-/.]) ", "", regex=True)
    is_local = texts.str.fullmatch(r"\d\d?[-/.]\d\d?[-/.]\d+")
    dates = pd.to_datetime(texts.mask(is_local), format="mixed", errors="coerce")
    if is_local.any():
        slashed = texts.where(is_local).str.replace(r"[-.]", "/", regex=True)
        whole = slashed.str.replace(r"/(\d\d)$", r"/20\1", regex=True)
        by_day, by_month = (
            pd.to_datetime(whole, format=own, errors="coerce") for own in ("%d/%m/%Y", "%m/%d/%Y")
        )
        if dayfirst is None:
            dayfirst = _is_day_first(texts, by_day, by_month, complain)
        dates = dates.mask(is_local, by_day if dayfirst else by_month)
    if dates.isna().any():
        order = f" with the {'day' if dayfirst else 'month'} first (see dayfirst)"
        raise complain(dates.isna(), "is no date" + order * bool(is_local[dates.isna()].iloc[0]))
    return dates


def _is_day_first(
    texts: pd.Series, by_day: pd.Series, by_month: pd.Series, complain: _Complain
) -> bool:
    only_one = by_day.isna() != by_month.isna()
    if only_one.any():
        return bool(by_day[only_one].notna().iloc[0])
    # Whoever writes dates with points puts the day first.
    is_unclear = by_day.notna() & (by_day != by_month) & ~texts.str.contains(".", regex=False)
    if is_unclear.any():
        day, month = (f"{own[is_unclear].iloc[0]:%d %B}" for own in (by_day, by_month))
        raise complain(
            is_unclear,
            f"may be {day} or {month}. Pass dayfirst=True for the first, or dayfirst=False",
        )
    return True


def _clocks(parts: pd.DataFrame, complain: _Complain) -> pd.Series:
    hour, minute, second = (
        parts[name].str.replace(",", ".").replace("", "0").astype(float) for name in "hms"
    )
    half = parts.half.str[:1].str.lower()
    has_half = half.isin(["a", "p"])
    seconds = 3600 * hour.mask(has_half, hour % 12 + 12 * (half == "p")) + 60 * minute + second
    # Meters end a day at 24:00.
    is_faulty = (seconds > 86400) | (minute > 59) | (second >= 61) | (has_half & (hour > 12))
    if is_faulty.any():
        raise complain(is_faulty, "is no time of day")
    return pd.to_timedelta((1e6 * seconds).round(), "us")


def _with_zones(local: pd.DatetimeIndex, zones: pd.Series, complain: _Complain) -> pd.Index:
    """One offset stays the zone. Several, as at the change of clocks, give UTC."""
    if (is_naive := zones == "").all():
        return local
    if is_naive.any():
        raise complain(is_naive, "has no zone, but other times do. Give all of them one, or none")
    minutes = zones.map({zone: _minutes_ahead(zone) for zone in zones.unique()})
    if minutes.isna().any():
        raise complain(minutes.isna(), "has a zone that is unclear. Write its offset, like -05:00")
    offsets = pd.to_timedelta(minutes.to_numpy(float), "min")
    times = (local - offsets).tz_localize("UTC")
    return times.tz_convert(timezone(offsets[0])) if minutes.nunique() == 1 else times


def _minutes_ahead(zone: str) -> float:
    if found := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        minutes = 60 * int(found[2]) + int(found[3] or 0)
        return np.nan if minutes > 14 * 60 else int(f"{found[1]}{minutes}")
    return 60 * _ZONES.get(zone.upper(), np.nan)
