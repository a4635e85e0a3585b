"""The rows of a series or a log: for each its time, its name and its values, oldest first."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints, Mask
from ..errors import listing, warn
from . import chronology
from .layout import Layout, layout_of
from .numbers import Numbers
from .table import Table, key_of, texts_of
from .times import DAY, HOUR, TimeReader, parts_of


@dataclass(frozen=True)
class Records:
    layout: Layout
    numbers: Numbers
    cells: pd.DataFrame  # by line; each name's rows stand together, in the order of their times
    names: list[str]  # a wide table has only ""
    name: Ints  # into `names`
    times: pd.Index
    again: Mask  # in the second pass through an hour, after the clocks were put back
    length: pd.Index | None  # of each row's interval, if the file gives its end


def read_records(
    reader: TimeReader, columns: Mapping[str, Any], decimal: str | None, is_strict: bool
) -> Records:
    """Read the table of a `TimeReader`. If `is_strict`, refuse text that may qualify the values."""
    table = reader.table
    layout = layout_of(table, columns)
    numbers = Numbers(table, layout.value, decimal)
    cells = table.cells(layout.time[0], layout.value, numbers.for_pandas)
    if len(layout.value) > 1:
        table.require_whole_rows(cells, layout.value[-1])
    times, length = _times(reader, layout, cells)
    if not layout.name and "name" not in columns:
        _find_names(table, layout, cells, times)
    name, names = _joined(cells, layout.name, ".")
    if layout.name and (names == "").any():
        raise table.error(names.index[names == ""][0], "the name is missing")
    _pass_over_others(table, layout, cells, name, is_strict and not columns)

    order, again = chronology.oldest_first(times, name), np.zeros(len(name), bool)
    # Where names take turns, the rows are in the order of time across all of them.
    if np.count_nonzero(np.diff(name)) > len(names) and name[order[0]] == 0:
        times = chronology.past_midnight(times, 0 * name) if times.dtype.kind == "m" else times
        again = chronology.second_pass(times, 0 * name, HOUR / 2)
    name, times = name[order], chronology.past_midnight(times[order], name[order])
    again = again[order] | chronology.second_pass(times, name)
    if not chronology.is_in_order(times[~again], name[~again]):
        warn(f"The rows of {table.sheet} are not in the order of time, and were sorted.")
    length = None if length is None else length[order]
    return Records(layout, numbers, cells.iloc[order], names.tolist(), name, times, again, length)


def _joined(cells: pd.DataFrame, columns: list[int], joint: str) -> tuple[Ints, pd.Series]:
    """Return a code for each row, and each code's text by the line that has it first."""
    texts, codes = [texts_of(cells[k]) for k in columns], np.zeros(len(cells), np.int64)
    for column in texts:
        codes = pd.factorize(codes * len(column.cat.categories) + column.cat.codes.to_numpy())[0]
    first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    joined = [
        joint.join(row) for row in zip(*(column.iloc[first] for column in texts), strict=True)
    ]
    return codes, pd.Series(joined or "", cells.index[first], object)


def _times(
    reader: TimeReader, layout: Layout, cells: pd.DataFrame
) -> tuple[pd.Index, pd.Index | None]:
    """Return each row's time, and the length of its interval if it has an end too."""
    table, parts = reader.table, {k: parts_of(cells[k].iloc[0]) for k in layout.time}
    dates, clocks = ([k for k in parts if parts[k] == letter] for letter in "dc")
    is_apart = bool(dates and clocks)  # a date, and in another column its clock time
    groups = [[k] for k in parts if not is_apart or k not in dates + clocks]
    groups += [[dates[min(n, len(dates) - 1)], k] for n, k in enumerate(clocks) if is_apart]
    stamps = []
    for group in groups:
        codes, texts = _joined(cells, group, " ")
        stamps += [stamp[codes] for stamp in reader.read(texts, table.names[group[0]])]
    start, *others = (
        stamp for stamp in stamps if stamp is stamps[0] or not stamp.equals(stamps[0])
    )
    if not others:
        return start, None
    for first, last in [(start, others[0]), (others[0], start)] * (len(others) == 1):
        if (length := _interval(first, last)) is not None:
            return first, length
    names = [table.names[k] for k in layout.time]
    complaint = f"{listing(map(repr, names))} hold different times, and no start and end."
    raise table.error(cells.index[0], f"{complaint} Pass columns={{'time': {names[0]!r}}} or so")


def _interval(start: pd.Index, end: pd.Index) -> pd.Index | None:
    """Return the lengths, if most intervals end where another starts. An end may lack its date."""
    if not {start.dtype.kind, end.dtype.kind} <= {"m", "M"} or start.dtype.kind > end.dtype.kind:
        return None
    wall, end = (
        stamp.tz_localize(None) if stamp.dtype.kind == "M" else stamp for stamp in (start, end)
    )
    length = end - (wall - wall.normalize() if end.dtype != wall.dtype else wall)
    length = length.where(length > -DAY / 2, length + DAY)
    if not (usual := pd.Series(length).median()) > 0 * HOUR:
        return None
    length = length.where(abs(length - usual) != HOUR, usual)  # the clocks were changed
    for gap in pd.to_timedelta([0, 1, 60], "s"):  # an end may be written as 10:14 or 10:14:59
        is_followed = (start + length + gap).isin(start) | (start == start.max())
        if is_followed.mean() > 0.5 and (length > 0 * HOUR).all():
            return length + gap
    return None


def _find_names(table: Table, layout: Layout, cells: pd.DataFrame, times: pd.Index) -> None:
    """Under any header, a long table is known by text that tells the rows of one time apart."""
    texts = {k: texts_of(cells[k]).cat.categories for k in layout.other}
    words = [
        k
        for k, column in texts.items()
        if not any(map(parts_of, column[:3])) and column.str.contains(r"[^\d.,]").any()
    ]
    is_long = key_of(table.names[layout.value[0]]) in ("value", "wert", "messwert", "reading")
    varying = [k for k in words if len(texts[k]) > 1]
    if len(found := varying or words * (is_long or times.has_duplicates)) > 1:
        names = [table.names[k] for k in found]
        complaint = f"any of {listing(map(repr, names))} may name the meters. Choose one or more"
        raise table.error(table.header.line, f"{complaint}, as in columns={{'name': {names[:1]}}}")
    if found and (is_long or times.has_duplicates):
        layout.name = found
        layout.other.remove(found[0])


def _pass_over_others(
    table: Table, layout: Layout, cells: pd.DataFrame, name: Ints, is_strict: bool
) -> None:
    """Text that changes from one reading of a meter to the next may be a unit or a mark."""
    for k in layout.other if is_strict else ():
        texts = texts_of(cells[k])
        is_words = texts.cat.categories.str.fullmatch(r"[^\d]*[^\W\d].*").any()
        if is_words and texts.cat.codes.groupby(name).nunique().max() > 1:
            raise table.error(
                table.header.line,
                f"the text in {table.names[k]!r} is not understood. Say what it is, as in "
                f"columns={{'quality': {table.names[k]!r}}}, or with None that there is no such",
            )
    if others := [repr(table.names[k]) for k in layout.other]:
        warn(f"The column {listing(others)} of {table.sheet} is no reading, and was passed over.")
