"""Finding the header of a series below its titles."""

import re
from typing import Any

from ..adapter.units import unit_of
from .numbers import marks_of
from .sheets import Row, Sheet
from .table import BRACKET, Table, key_of
from .times import parts_of
from .units import is_unit_row

COUNTER = re.compile(r"|index|unnamed0")
TIME_WORD = re.compile(
    r"(time|date|day|stamp|zeit|datum|uhr|stempel|step|snapshot|utc|local|unix|epoch|elapsed|interval"
    r"|start|end|seconds?|minutes?|hours|since|from)+(m?s|h|min)?|ts?|(time(stamp)?|zeit)\d+"
)


def find_header(sheet: Sheet, time: Any = None) -> Table | None:
    """Return the table under a row of names, above rows that each have a time. A title may hold a
    date too, but is then narrower than the rows below it, or has no names above it."""
    rows, start = sheet.head, 0
    for k, row in enumerate(rows):
        above, sample = rows[max(start, k - 5) : k], rows[k : k + 3]
        if is_header_of_clocks(row):
            table = Table(sheet, row, tuple(filter(_is_note_of_units, sample[1:2])))
            if any(parts_of(c) or marks_of(c) for day in table.sample[:1] for c in day.cells):
                return table
        if not has_time(row) and not any(
            _has_number_as_time(earlier, row, time) for earlier in above
        ):
            continue
        least = max(2, min(map(_width, sample)) // 2 + 1)
        names = [earlier for earlier in above if _width(earlier) >= least]
        if names and (any(map(marks_of, row.cells)) or all(map(has_time, sample))):
            header = max(
                names,
                key=lambda earlier: (
                    _width(earlier),
                    _has_time_word(earlier),
                    not is_unit_row(earlier),
                ),
            )
            notes = [earlier for earlier in above if earlier.line > header.line]
            has_values = any(marks_of(cell) for note in notes for cell in note.cells)
            return Table(sheet, header, () if has_values else tuple(notes))
        start = k + 1
    return None


def _width(row: Row) -> int:
    return max(k for k, cell in enumerate(row.cells) if cell != "") + 1


def has_time(row: Row) -> bool:
    return any(map(parts_of, row.cells))


def is_header_of_clocks(row: Row) -> bool:
    """Return whether the row heads a column for each interval of a day."""
    others = [cell for cell in row.cells if not is_clock(cell)]
    return len(row.cells) - len(others) > 2 and not any(parts_of(c) or marks_of(c) for c in others)


def _is_note_of_units(row: Row) -> bool:
    """Return whether the row has units, or only dashes in their place."""
    return is_unit_row(row) or all(unit_of(cell) is not None for cell in row.cells)


def is_clock(header: Any) -> bool:
    """Return whether a header is a time of day, such as "00:15" or "00:00-00:15 [kWh]"."""
    return parts_of(BRACKET.sub("", str(header))) == "c"


def _has_time_word(row: Row) -> bool:
    return any(TIME_WORD.fullmatch(key_of(cell)) for cell in row.cells)


def _has_number_as_time(header: Row, row: Row, given: Any) -> bool:
    """Such times are known only by their header."""
    return (_has_time_word(header) or not is_unit_row(header)) and any(
        (name == given or (marks_of(cell) and is_time_header(name, k))) and cell not in ("", name)
        for k, (name, cell) in enumerate(zip(header.cells, row.cells, strict=False))
    )


def is_time_header(name: Any, position: int) -> bool:
    key = key_of(name)
    return bool(TIME_WORD.fullmatch(key) or (position == 0 and COUNTER.fullmatch(key)))
