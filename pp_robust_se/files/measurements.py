"""A table of measurements: one row for each meter."""

import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Texts
from ..errors import WARNING_FILTERS, listing, nearest
from .numbers import Numbers
from .sheets import Row, Sheet, open_sheets
from .table import Table, as_name, bracket_of, by_key, find_table, key_of
from .units import factor_of, is_unit, warn_of_units

_REQUIRED = ("measurement_type", "element_type", "element", "value", "std_dev")
_KNOWN = by_key(
    {
        "name": ("tag", "meter", "tag name", "meter name"),
        "measurement_type": ("type", "meas_type", "quantity"),
        "element_type": (),
        "element": ("element index", "element name"),
        "value": ("reading",),
        "std_dev": ("std", "stdev", "sigma", "standard deviation"),
        "side": (),
        "pseudo": (),
        "phase": (),
        "unit": ("units",),
        "index": ("Unnamed: 0",),
    }
)
_WHOLE = re.compile(r"-?\d{1,18}([.,]0+)?")


def read_measurements(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """A table for `net.measurement`, from a CSV or Excel file with its columns.

    `name` and `side` may be left out, and an `element` may be a name. A status word in place of a
    number becomes NaN, with a warning.

    Args:
        decimal: "." or ",", where the file leaves that open.
        encoding: Of a text file that does not mark its own, such as "cp1250".
        sheet: Of a workbook with several such tables.

    Raises:
        MeasurementError: It names the line, and any option that would settle the matter.
    """
    with WARNING_FILTERS, open_sheets(path, encoding, sheet) as sheets:
        table = find_table(sheets, _find_header, f"the columns {listing(_REQUIRED)}")
        return _read(table, decimal)


def _find_header(sheet: Sheet, rows: Iterator[Row]) -> Table | None:
    for header in rows:
        found = {_KNOWN.get(key_of(cell)) for cell in header.cells}
        if len(found.intersection(_REQUIRED)) < 3:
            continue
        table = Table(sheet, header, header.line + 1)
        if missing := [name for name in _REQUIRED if name not in found]:
            hint = nearest(missing[0], [n for n in table.names if key_of(n) not in _KNOWN])
            raise table.error(header.line, f"the header lacks {listing(missing)}{hint}")
        below = next(rows, None)
        if below and _holds_units(below, table.columns(_KNOWN)):
            return Table(sheet, header, below.line + 1, (below,))
        return table
    return None


def _holds_units(row: Row, columns: dict[str, int]) -> bool:
    """It has no number, and is about no element."""
    cells = dict(enumerate(row.cells))
    element, *numbers = (str(cells.get(columns[name], "")) for name in _REQUIRED[2:])
    is_blank = not key_of(element) or key_of(element) in ("index", "id", "no") or is_unit(element)
    return is_blank and not any(re.search(r"\d", cell) for cell in numbers)


def _read(table: Table, decimal: str | None) -> pd.DataFrame:
    columns, (lines, cells) = table.columns(_KNOWN), table.whole()
    if not len(lines):
        raise table.error(table.header.line, "there are no readings below the header")

    def text(name: str) -> Texts:
        own = cells[:, columns[name]] if name in columns else [""] * len(lines)
        return np.array([as_name(cell) for cell in own], object)

    def words(name: str) -> Texts:
        return np.array([cell.lower() or None for cell in text(name)], object)

    positions = [columns["value"], columns["std_dev"]]
    numbers, kinds = Numbers(table, positions, decimal), words("measurement_type")
    values, units = numbers.read(lines, cells[:, positions]), []
    for k, position in enumerate(positions):
        own = [unit or _unit_of(table, position) for unit in text("unit")]
        values[:, k] *= [factor_of(unit, kind) for unit, kind in zip(own, kinds, strict=True)]
        units += own
    frame = pd.DataFrame(
        {
            "name": [name or None for name in text("name")],
            "measurement_type": kinds,
            "element_type": words("element_type"),
            "element": _indices(text("element")),
            "value": values[:, 0],
            "std_dev": values[:, 1],
            "side": _indices(text("side")),
        }
    )
    for name in ("pseudo", "phase"):
        if name in columns:
            frame[name] = words(name)
    for position, name in enumerate(table.names):
        own = _indices(np.array([as_name(cell) for cell in cells[:, position]], object))
        is_index = position == columns.get("index", None if name or position else 0)
        if is_index and own.dtype.kind == "i" and own.is_unique:
            frame.index = pd.Index(own.to_numpy())
        elif (is_index or position not in columns.values()) and own.notna().any():
            frame[name or f"column {position + 1}"] = own.to_numpy()
    numbers.warn_of_words()
    warn_of_units(table.sheet, units)
    return frame


def _unit_of(table: Table, position: int) -> Any:
    below = [row.cells[position] for row in table.notes if position < len(row.cells)]
    return bracket_of(table.header.cells[position]) or next(iter(below), "")


def _indices(cells: Texts) -> pd.Series:
    """Whole numbers as such, and names as they are."""
    own = [int(re.split("[.,]", c)[0]) if _WHOLE.fullmatch(c) else c or None for c in cells]
    return pd.Series(own, dtype=np.int64 if all(type(c) is int for c in own) else object)
