"""Cells as times. pandas parses each date and clock; this file chooses how they are meant."""

import re
from dataclasses import dataclass
from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd

from ..errors import OptionError, warn
from .table import Table

DAY, HOUR = pd.Timedelta("1D"), pd.Timedelta("1h")
_WORD = r"[^\W\d_]{2,10}\.?"
_DATE = (
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}|\d{8}(?=[T _-]\d)"
    rf"|(\d\d?\.?[- /]?{_WORD}|{_WORD} \d\d?)[- /,]+\d{{2,4}}"
)
_CLOCK = r"\d{1,4}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]\.?m\.?)?"
_STAMP = (
    rf"(?:{_WORD},? )??(?P<date>{_DATE})?[T\s,_-]*(?P<clock>{_CLOCK}|(?<=\d[T _-])(\d\d){{2,3}})?"
    r"(?: Uhr)?\s*\(?(?P<zone>[a-z]{1,4}|(UTC|GMT)?[+-]\d\d?(:?\d\d)?)??\)?"
)
_TIME = re.compile(rf"^{_STAMP}$", re.I)
_INTERVAL = re.compile(r"^(.*?\d:\d\d\S*?)(\s+(?:[-–]|to|bis)\s+|[-–/])(.*\d:\d\d.*)$")
_OFFSET = re.compile(r"[T ]\d[\d:.,]* ?(Z|UTC|[+-]\d\d(?::?\d\d)?)$")
_NO_ZONE = "has no zone, but other times do. Give all one, or none"
_DRIFT = pd.Timedelta("10ms")
_ORDERS = {"day": "%d-%m-%Y", "month": "%m-%d-%Y", "year": "%y-%m-%d"}
_REMEDIES = {
    "day": "dayfirst=True",
    "month": "dayfirst=False",
    "year": "a format such as date_format='%y-%m-%d %H:%M'",
}
# Hours ahead of UTC. Others, such as CST and IST, stand for several zones.
_ZONES = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("WEST", "CET", "MEZ"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    "EEST": 3,
}
_SPANS = {"ms": r"\bms\b|milli", "s": r"\bs\b|sec|sek", "min": r"\bmin", "h": r"\bh\b|hours"}


def parts_of(cell: Any) -> str:
    """Return "d" if the cell holds a date, "c" if a clock time, "dc" if both, and else ""."""
    text = str(cell)
    found = _TIME.match(text) or ((pair := _INTERVAL.match(text)) and _TIME.match(pair[1]))
    if not found:
        return ""
    return ("d" if found["date"] else "") + ("c" if found["clock"] else "")


@dataclass(frozen=True)
class TimeReader:
    """Its texts are the distinct ones of a column, in the file's order and by their first line."""

    table: Table
    dayfirst: bool | None = None
    date_format: str | None = None

    def read(self, texts: pd.Series, header: str) -> list[pd.Index]:
        """Return the times or, of intervals, their starts and their ends."""
        if not isinstance(self.dayfirst, bool | np.bool_ | None):
            raise OptionError(f"dayfirst must be True, False or None, not {self.dayfirst!r}.")
        if self.date_format is not None:
            return [self._with_format(texts, self.date_format)]
        if (numbers := pd.to_numeric(texts.str.replace(",", "."), errors="coerce")).notna().all():
            return [self._from_numbers(texts, numbers, header)]
        start, dash, end = (part for _, part in texts.str.extract(_INTERVAL).items())
        if end.notna().all() and self._are_intervals(start, dash, end):
            return [self._stamps(start), self._stamps(end)]
        return [self._without_drift(self._stamps(texts))]

    def _with_format(self, texts: pd.Series, form: str) -> pd.Index:
        zones = texts.str.extract(_OFFSET)[0]
        if "%" not in str(form) and zones.notna().any():  # pandas's "ISO8601" and "mixed"
            self._refuse(texts, zones.isna(), _NO_ZONE)
        in_utc = "%z" in str(form).lower() or ("%" not in str(form) and zones.nunique() > 1)
        try:
            times = pd.to_datetime(
                texts, format=form, errors="coerce", utc=in_utc, dayfirst=bool(self.dayfirst)
            )
        except (TypeError, ValueError, re.error) as error:
            raise OptionError(f"date_format={form!r} is no format of dates: {error}.") from None
        self._refuse(texts, times.isna(), f"does not fit date_format={form!r}")
        return pd.DatetimeIndex(times)

    def _without_drift(self, times: pd.Index) -> pd.Index:
        """Excel's times are fractions of a day, and a column that was filled down drifts off the
        whole seconds. A column with real fractions of a second is left as it is."""
        if self.table.sheet.name is None:
            return times
        whole = times.round("s")
        is_drift = abs(times - whole).max() <= _DRIFT and whole.nunique() == times.nunique()
        return whole if is_drift else times

    def _are_intervals(self, start: pd.Series, dash: pd.Series, end: pd.Series) -> bool:
        """In 09:45-10:00 the end looks like a zone, but a file has two zones at most."""
        if (dash != "-").any() or end.nunique() > 2 or (end.str.len() > 5).any():
            return True
        clock = pd.to_timedelta(start.str.extract(r"(\d\d?:\d\d)")[0] + ":00")
        length = (pd.to_timedelta(end + ":00") - clock) % DAY
        is_iso = start.str.contains(r"\dT|:\d\d:").any()
        return bool(
            not is_iso and length.nunique() == 1 and pd.Timedelta(0) < length.iloc[0] <= HOUR
        )

    def _from_numbers(self, texts: pd.Series, numbers: pd.Series, header: str) -> pd.Index:
        if texts.str.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}").all():
            padded = texts.str.ljust(14, "0")
            return self._stamps(padded.str[:8] + " " + padded.str[8:])
        for unit, scale in {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}.items():
            if (numbers / scale).between(6e8, 4e9).all():  # from 1989 to 2096
                return pd.DatetimeIndex(pd.to_datetime(numbers, unit=unit, utc=True).dt.round("us"))
        for unit, words in _SPANS.items():
            if re.search(words, header.replace("_", " "), re.I):
                return pd.TimedeltaIndex(pd.to_timedelta(numbers, unit))
        is_dated = (numbers % 1).any() or re.search("dat|day", header, re.I)
        if is_dated and numbers.between(32_000, 73_000).all():
            days = pd.to_datetime(numbers, unit="D", origin=self.table.sheet.epoch).dt.round("s")
            warn(f"{self.table.sheet} has serial dates: {texts.iloc[0]} is {days.iloc[0]}.")
            return pd.DatetimeIndex(days)
        return pd.Index(numbers.to_numpy())

    def _stamps(self, texts: pd.Series) -> pd.Index:
        """A clock without a date gives a duration."""
        parts = texts.str.extract(_TIME)[["date", "clock", "zone"]].fillna("")
        part = "date" if (parts.date != "").any() else "clock"
        complaint = (
            "is not a time. Write it like 2026-03-02 14:30, or pass the file's own format, as in "
            "date_format='%d.%m.%Y %H:%M'"
        )
        self._refuse(texts, parts[part] == "", complaint)
        clocks = self._clocks(texts, parts.clock)
        if part == "clock":
            return pd.TimedeltaIndex(clocks)
        self._refuse(texts, clocks > DAY, "is no time of day")
        local = pd.DatetimeIndex(self._dates(texts, parts.date) + clocks)
        if (is_naive := parts.zone == "").all():
            return local
        self._refuse(texts, is_naive, _NO_ZONE)
        offsets = pd.to_timedelta(parts.zone.map(_hours_ahead).to_numpy(float), "h")
        self._refuse(texts, offsets.isna(), "has a zone that is unclear. Write it like -05:00")
        times = (local - offsets).tz_localize("UTC")  # several offsets, as over a year, give UTC
        return times.tz_convert(timezone(offsets[0])) if offsets.nunique() == 1 else times

    def _clocks(self, texts: pd.Series, clocks: pd.Series) -> pd.Series:
        """Hours may count on beyond 24, as meters end a day at 24:00."""
        clocks = clocks.replace("", "0:00").str.replace(",", ".")
        clocks = clocks.str.replace(
            r"^(\d\d)(\d\d)(\d\d)?$", lambda m: ":".join(m.groups("00")), regex=True
        )
        hours, _, rest = (part for _, part in clocks.str.partition(":").items())
        days, hours = divmod(hours.astype(int), 24)
        within = "2000-01-01 " + hours.astype(str).str.zfill(2) + ":" + rest
        times = pd.to_datetime(within, format="mixed", errors="coerce")
        self._refuse(texts, times.isna(), "is no time of day")
        return times - pd.Timestamp("2000-01-01") + days * DAY

    def _dates(self, texts: pd.Series, dates: pd.Series) -> pd.Series:
        dashed = dates.str.replace(r"[-/.] ?", "-", regex=True)
        local = dashed.where(dashed.str.fullmatch(r"\d\d?-\d\d?-\d+"))
        clear = pd.to_datetime(dates.where(local.isna()), format="mixed", errors="coerce")
        whole, readings = local.astype(object).str.replace(r"-(\d\d)$", r"-20\1", regex=True), {}
        for first, form in _ORDERS.items():
            parsed = pd.to_datetime(
                local if first == "year" else whole, format=form, errors="coerce"
            )
            if self.dayfirst is None or first == ("day" if self.dayfirst else "month"):
                readings[first] = clear.where(local.isna(), parsed)
        if not (
            valid := {first: dates for first, dates in readings.items() if dates.notna().all()}
        ):
            first = max(readings, key=lambda order: readings[order].isna().argmax())
            self._refuse(texts, readings[first].isna(), f"is no date with the {first} first")
        # Taking the year for the day, or the day for the year, spreads the rows over further years.
        span = {first: reading.max() - reading.min() for first, reading in valid.items()}
        likely = [first for first in valid if span[first] < min(span.values()) + 360 * DAY]
        if dates.str.contains("[./]").all():  # such dates end with the year
            likely = [first for first in likely if first != "year"] or likely
        if dates[local.notna()].str.contains(".", regex=False).all() and "day" in likely:
            return readings["day"]  # whoever writes dates with points puts the day first
        one, *others = (readings[first] for first in likely)
        for other in (reading for reading in others if (reading != one).any()):
            day, month = (f"{reading[other != one].iloc[0]:%d %B %Y}" for reading in (one, other))
            remedy = "Pass " + " or ".join(_REMEDIES[first] for first in likely)
            self._refuse(texts, other != one, f"may be the date {day} or {month}. {remedy}")
        return one

    def _refuse(self, texts: pd.Series, is_faulty: Any, complaint: str) -> None:
        for line, text in texts[np.asarray(is_faulty)].iloc[:1].items():
            raise self.table.error(line, f"{text[:40]!r} {complaint}")


def _hours_ahead(zone: str) -> float:
    if found := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        hours = float(f"{found[1]}{int(found[2]) + int(found[3] or 0) / 60}")
        return hours if abs(hours) <= 14 else np.nan
    return _ZONES.get(zone.upper(), np.nan)
