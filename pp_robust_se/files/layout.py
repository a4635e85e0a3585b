"""Where a series has its times, names and values: in a wide table or a long one."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..errors import listing
from .sheets import Row, Sheet
from .table import Table, by_key, key_of
from .times import is_clock, is_date, is_step
from .units import is_unit

_TIME_WORDS = by_key(
    {
        "time": (
            *("timestamp", "date", "datetime", "time step", "step", "snapshot", "index"),
            *("Unnamed: 0", "Zeit", "Zeitstempel", "Datum", "Uhrzeit", "UTC", "local time"),
        )
    }
)
_LONG = by_key(
    {
        "name": ("tag", "tag name", "meter", "meter name", "measurement", "point", "variable"),
        "value": ("reading", "Wert", "Messwert"),
        "unit": ("units", "Einheit"),
        "quality": ("status", "Qualität"),
        "element_type": ("table",),
        "element": (),
        "column": (),
    }
)
_REMARKS = ("remark", "remarks", "comment", "comments", "note", "notes", "bemerkung", "kommentar")
_CHANGE = ("element_type", "element", "column")  # together they name what changes
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,' ]*(e[-+]?\d+)?", re.I)
_NOTES = 5  # rows of units and descriptions below a header
_SAMPLE = 20  # rows that show what a column holds


@dataclass(frozen=True)
class Layout:
    """Positions of columns. `name` is empty in a wide table, whose header has the names."""

    time: list[int]  # a date and a clock may stand apart
    values: list[int]
    name: list[int]
    unit: int | None = None
    quality: int | None = None


def find_header(sheet: Sheet, rows: Iterator[Row]) -> Table | None:
    """A row of names, above rows that each have a time. A title may hold a date too, but is then
    narrower than the rows below it, or has no names above it."""
    above: list[Row] = []
    for row in rows:
        if not (_has_time(row) or (above and _has_step(above, row))):
            above.append(row)
            continue
        below, rest = itertools.tee(rows)
        sample = [row, *itertools.islice(below, 2)]
        has_values = any(map(_is_number, row.cells)) or all(map(_has_time, sample))
        if has_values and (header := _header_among(above[-_NOTES:], sample)):
            notes = tuple(own for own in above if own.line > header.line)
            if not any(_is_number(cell) for own in notes for cell in own.cells):
                return Table(sheet, header, row.line, notes)
            return Table(sheet, header, header.line + 1)  # so that no row of values is lost
        return find_header(sheet, rest)
    return None


def _has_time(row: Row) -> bool:
    return any(is_date(cell) or is_clock(cell) for cell in row.cells)


def _has_step(above: list[Row], row: Row) -> bool:
    """Time steps are only known by their header."""
    header = next((own for own in above[::-1] if not _holds_units(own)), above[-1])
    pairs = enumerate(zip(header.cells, row.cells, strict=False))
    return any(is_step(cell) and _is_time_word(name, k) for k, (name, cell) in pairs)


def _is_time_word(name: Any, position: int) -> bool:
    return key_of(name) in _TIME_WORDS or (name == "" and position == 0)


def _holds_units(row: Row) -> bool:
    cells = [cell for cell in row.cells[1:] if key_of(cell) or is_unit(cell)]
    return 2 * sum(map(is_unit, cells)) > len(cells) or not cells


def _header_among(above: list[Row], sample: list[Row]) -> Row | None:
    width = max(2, min(map(_width, sample)))
    wide = [row for row in above if _width(row) > 1 and _width(row) >= width // 2 + 1]
    widest = max(map(_width, wide), default=0)

    def rank(row: Row) -> tuple[bool, bool]:
        return not any(key_of(cell) in _TIME_WORDS for cell in row.cells), _holds_units(row)

    return min((row for row in wide if _width(row) == widest), key=rank, default=None)


def _width(row: Row) -> int:
    return max(k for k, cell in enumerate(row.cells) if cell != "") + 1


def _is_number(cell: Any) -> bool:
    return isinstance(cell, float) or (_NUMBER.fullmatch(cell) is not None and not is_date(cell))


def layout_of(table: Table) -> Layout:
    names, rows = table.names, list(itertools.islice(table.rows(), _SAMPLE))
    time = _time_columns(table, next(filter(_has_time, rows), rows[0]))
    others = [k for k, name in enumerate(names) if name and key_of(name) not in _REMARKS]
    others = [k for k in others if k not in time]
    known = table.columns(_LONG)
    for parts in (_CHANGE, ("name",)):
        if "value" in known and all(part in known for part in parts):
            name = [known[part] for part in parts]
            return Layout(time, [known["value"]], name, known.get("unit"), known.get("quality"))
    if len(others) == 2 and (name := _names_among(others, time[0], rows)):
        return Layout(time, [k for k in others if k not in name], name)
    if twice := [repr(name) for name, n in Counter(names[k] for k in others).items() if n > 1]:
        complaint = f"the name {listing(twice, 5)} is repeated. Give each column its own"
        raise table.error(table.header.line, complaint)
    if not others:
        raise table.error(table.header.line, "there is no column of values beside the time")
    return Layout(time, others, [])


def _time_columns(table: Table, first: Row) -> list[int]:
    cells = first.cells[: len(table.names)]
    dates = [k for k, cell in enumerate(cells) if is_date(cell)]
    clocks = [k for k, cell in enumerate(cells) if is_clock(cell)]
    if len(dates) > 1 or len(clocks) > 1:
        names = listing(repr(table.names[k]) for k in dates + clocks)
        raise table.error(first.line, f"the columns {names} all hold times. Keep one")
    steps = [
        k for k, cell in enumerate(cells) if is_step(cell) and _is_time_word(table.names[k], k)
    ]
    return dates + clocks or steps[-1:]


def _names_among(columns: list[int], time: int, rows: list[Row]) -> list[int]:
    """Under other headers, a long table is known by a column of words beside one of numbers."""
    full = [row.cells for row in rows if len(row.cells) > max(*columns, time)]
    words = [k for k in columns if not any(c[k] == "" or _is_number(c[k]) for c in full)]
    is_long = len(words) == 1 and len(full) > 1
    return words if is_long else []
