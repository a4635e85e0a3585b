"""The rows of a series or a log: for each its time, its name and its values, oldest first."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..errors import listing, warn
from . import chronology, days
from .blocks import blocks_of, first_parts
from .layout import Layout, layout_of
from .numbers import Numbers
from .quality import Good
from .table import Table, texts_of
from .text_columns import find_names, pass_over_others
from .times import HOUR, TimeReader


@dataclass(frozen=True)
class Records:
    table: Table
    layout: Layout
    numbers: Numbers
    cells: pd.DataFrame  # by line; each name's rows stand together, in the order of their times
    names: list[str]  # a wide table has only ""
    name: Ints  # into `names`
    times: pd.Index
    again: Mask  # in the second pass through an hour, after the clocks were put back
    length: pd.Index | None  # of each row's interval, if the file gives its end

    @property
    def is_long(self) -> bool:
        return len(self.layout.value) == 1 and bool(self.layout.name)

    @cached_property
    def rows_by_name(self) -> dict[int, slice]:
        edges = [0, *(np.flatnonzero(np.diff(self.name)) + 1), len(self.name)]
        return {self.name[start]: slice(start, end) for start, end in pairwise(edges)}

    @cached_property
    def elapsed_hours(self) -> Floats:
        """The hours from the first time to each row's; NaN if the times are plain numbers."""
        if self.times.dtype.kind not in "mM":
            return np.full(len(self.times), np.nan)
        steady = chronology.Timeline.of(self.times, self.again).steady(self.times, self.again)
        return ((steady - steady.min()) / HOUR).to_numpy()


def read_records(
    reader: TimeReader,
    columns: Mapping[str, Any],
    decimal: str | None,
    good: Good = None,
    interval: Any = None,
) -> list[Records]:
    """Read the table of a `TimeReader`. Return each block of columns that has its own times."""
    table = reader.table
    layout = layout_of(table, columns, good)
    numbers = Numbers(table, layout.value, decimal)
    cells = table.cells(layout.time[0], layout.value, numbers.for_pandas)
    if not len(cells):
        raise table.error(table.header.line, "there are no readings below the header")
    if len(layout.value) > 1:
        table.require_whole_rows(cells, layout.value[-1])
    if len(blocks := blocks_of(table, layout, cells)) == 1:
        return [_read_block(reader, layout, numbers, cells, columns, interval)]
    found = []
    for block in blocks:
        own = cells[sorted(k for role in vars(block).values() for k in role)]
        own = own[own[block.time + block.value].notna().any(axis=1)]  # a meter may end early
        found.append(_read_block(reader, block, numbers, own, {**columns, "name": None}, interval))
    if len({(own.times.dtype.kind, hasattr(own.times.dtype, "tz")) for own in found}) > 1:
        complaint = (
            "the meters' times are of different kinds. Write all alike, with or without a zone"
        )
        raise table.error(table.header.line, complaint)
    if len({str(getattr(own.times, "tz", None)) for own in found}) > 1:
        return [replace(own, times=own.times.tz_convert("UTC")) for own in found]
    return found


def _read_block(
    reader: TimeReader,
    layout: Layout,
    numbers: Numbers,
    cells: pd.DataFrame,
    columns: Mapping[str, Any],
    interval: Any,
) -> Records:
    table = reader.table
    times, length = _times(reader, layout, cells)
    if not layout.name and "name" not in columns:
        find_names(table, layout, cells, times)
    name, names = _joined(cells, layout.name, ".")
    if layout.name and (names == "").any():
        raise table.error(names.index[names == ""][0], "the name is missing")
    pass_over_others(table, layout, cells, name, columns)
    if found := days.clocks_of(table, layout, times, "time" in columns, interval):
        (clocks, lengths), column = found, np.tile(np.arange(len(layout.value)), len(times))
        name, times = name.repeat(len(clocks)), times.repeat(len(clocks)) + clocks[column]
        length = None if lengths is None else lengths[column]
        table, layout, cells = days.stacked(table, layout, cells)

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
    cells = cells.iloc[order]
    return Records(table, layout, numbers, cells, names.tolist(), name, times, again, length)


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
    table, parts = reader.table, {k: first_parts(cells[k]) for k in layout.time}
    dates, clocks = ([k for k in parts if parts[k] == letter] for letter in "dc")
    is_apart = bool(dates and clocks)  # a date, and in another column its clock time
    groups = [[k] for k in parts if not is_apart or k not in dates + clocks]
    groups += [[dates[min(n, len(dates) - 1)], k] for n, k in enumerate(clocks) if is_apart]
    stamps: list[pd.Index] = []
    for group in groups:
        codes, texts = _joined(cells, group, " ")
        if stamps and (texts == "").any():
            header = table.names[group[0]]
            remedy = f"Fill it in, or leave the column out with columns={ {'ignore': header} }"
            raise table.error(texts.index[texts == ""][0], f"{header!r} has no time. {remedy}")
        stamps += [stamp[codes] for stamp in reader.read(texts, table.names[group[0]])]
    start, *others = (
        stamp for stamp in stamps if stamp is stamps[0] or not stamp.equals(stamps[0])
    )
    if not others:
        return start, None
    if len(others) == 1:
        for first, last in ((start, others[0]), (others[0], start)):
            if (length := chronology.interval_lengths(first, last)) is not None:
                return first, length
    names = [table.names[k] for k in layout.time]
    complaint = f"{listing(map(repr, names))} hold different times, and no start and end."
    raise table.error(
        cells.index[0], f"{complaint} Keep one, or choose it as in columns={ {'time': names[0]} }"
    )
