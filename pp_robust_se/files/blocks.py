"""Tables in which each meter has its own column of times, as in "time, North, time, South"."""

import re
from bisect import bisect, bisect_left
from itertools import pairwise

import pandas as pd

from ..errors import listing
from .layout import Layout
from .table import Table, key_of
from .times import parts_of

_END = re.compile(r".*(ende?|stop|until)(time|date|zeit|utc)?|(time|date|zeit|datum)?(to|bis)")


def blocks_of(table: Table, layout: Layout, cells: pd.DataFrame) -> list[Layout]:
    """Return a layout for each group of columns that share their times. Most tables have one."""
    runs: dict[int, list[int]] = {}  # of neighbouring times, by the count of values to their left
    for k in layout.time:
        runs.setdefault(bisect(layout.value, k), []).append(k)
    is_among_values = runs.keys() - {0, len(layout.value)}
    if layout.name or len(runs) == 1 or not is_among_values or _is_one_time(table, layout, cells):
        return [layout]
    starts_with_times, ends_with_times = 0 in runs, len(layout.value) in runs
    if starts_with_times == ends_with_times:
        names = [table.names[k] for k in layout.time]
        raise table.error(
            table.header.line,
            f"it is not clear which values the times in {listing(map(repr, names))} belong to. Put "
            f"each before its values or, if one holds for all, pass columns={ {'time': names[0]} }",
        )
    if starts_with_times:
        edges = [run[0] for run in runs.values()][1:]
    else:
        edges = [run[-1] + 1 for run in runs.values()][:-1]
    return [_between(layout, *ends) for ends in pairwise([0, *edges, len(table.names)])]


def _is_one_time(table: Table, layout: Layout, cells: pd.DataFrame) -> bool:
    """Return whether the columns of times are a date and its clock, or a start and its end."""
    ends = [k for k in layout.time if _END.fullmatch(key_of(table.names[k]))]
    parts = sorted(first_parts(cells[k]) for k in layout.time if k not in ends)
    return parts == ["c", "d"] or (len(parts) == len(ends) == 1)


def first_parts(column: pd.Series) -> str:
    """Return whether the column's first cell has a date or a clock, as `parts_of` does."""
    return parts_of(column.iloc[column.notna().argmax()])


def _between(layout: Layout, start: int, end: int) -> Layout:
    def part(columns: list[int]) -> list[int]:
        return columns[bisect_left(columns, start) : bisect_left(columns, end)]

    return Layout(**{role: part(columns) for role, columns in vars(layout).items()})
