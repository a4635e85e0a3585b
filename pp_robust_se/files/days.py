"""Tables with a row for each day, and a column for each of its intervals."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .chronology import interval_lengths, past_midnight
from .header import is_clock
from .layout import Layout
from .table import BRACKET, Table
from .times import DAY, TimeReader

Clocks = tuple[pd.Index, pd.Index | None]  # each column's time of day, and its length if known
_STEPS = {24: "1h", 48: "30min", 96: "15min"}  # by the number of intervals in a day


def clocks_of(
    table: Table, layout: Layout, days: pd.Index, is_time_given: bool, interval: Any
) -> Clocks | None:
    """Return the intervals that the columns of values stand for, or None if they are meters."""
    headers, line = [BRACKET.sub("", table.names[k]) for k in layout.value], table.header.line
    are_dates = isinstance(days, pd.DatetimeIndex) and (days == days.normalize()).all()
    if len(headers) > 1 and all(map(is_clock, headers)):
        if not are_dates:
            complaint = "its columns are times of day, so each row needs a date without a clock"
            raise table.error(line, complaint)
        start, *end = TimeReader(table).read(pd.Series(headers, [line] * len(headers)), "")
        lengths = interval_lengths(start, end[0]) if end else None
        return past_midnight(start, np.zeros(len(start), int)), lengths
    if not are_dates or len(headers) not in _STEPS or not _are_numbered(headers):
        return None
    if interval == DAY / len(headers):
        return pd.timedelta_range(0, periods=len(headers), freq=interval), None
    if is_time_given:
        return None
    raise table.error(
        line,
        f"the columns {headers[0]!r} to {headers[-1]!r} may be the intervals of each day. If they "
        f"are, pass interval={_STEPS[len(headers)]!r}. If they are meters, pass "
        f"columns={ {'time': table.names[layout.time[0]]} }",
    )


def _are_numbered(headers: list[str]) -> bool:
    """Return whether the headers count from 0 or 1, as "H01" to "H24" do."""
    word = re.sub(r"\d+$", "", headers[0])
    numbers = [header.removeprefix(word).lstrip("0") or "0" for header in headers]
    return any(numbers == [str(first + k) for k in range(len(headers))] for first in (0, 1))


def stacked(
    table: Table, layout: Layout, cells: pd.DataFrame
) -> tuple[Table, Layout, pd.DataFrame]:
    """Turn a row for each day into a row for each interval, with one column called "value"."""
    units = {"".join(BRACKET.findall(table.names[k])) for k in layout.value}
    if len(layout.quality) > 1 or len(layout.unit) > 1 or len(units) > 1:
        complaint = "a row for each day may have only one mark of quality, and one unit"
        raise table.error(table.header.line, f"{complaint}. Export a row for each interval")
    first, rows = layout.value[0], np.arange(len(cells)).repeat(len(layout.value))
    long = cells.drop(columns=layout.value).iloc[rows].copy()
    long[first] = cells[layout.value].to_numpy().ravel()
    names = [*table.header.cells]
    names[first] = f"value [{unit}]" if (unit := units.pop()) else "value"
    header = table.header._replace(cells=names)
    return replace(table, header=header), replace(layout, value=[first]), long
