"""Where a file names its units, and what keeps one from being converted."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..adapter.units import KNOWN, PLAIN, factors_of, unit_of
from ..arrays import Floats, Ints
from ..errors import listing, warn
from .sheets import Row
from .table import BRACKET, Table, key_of

_HEADER = re.compile(r"(.*(units?|uom|einheit)|unitofmeasure(ment)?|egu|eu)")
# After a space, a slash or an underscore; but the kV in "Busbar 110 kV" is part of a name.
_SUFFIX = re.compile(r"(?<![\d\s])(?:\s+in\s+|\s*/\s*|\s+|(_))([kMG][a-z]{1,4}|pu|%)$", re.I)


def is_unit(cell: Any) -> bool:
    return unit_of(cell) not in (None, PLAIN)


def holds_units(header: Any, cells: Iterable[Any]) -> bool:
    """Return whether a row or a column has units, by its header or by most of its cells. Letters
    such as A and V alone may be phases or types."""
    cells = [cell for cell in cells if unit_of(cell) is not PLAIN]
    units = [cell for cell in cells if is_unit(cell)]
    if _HEADER.fullmatch(key_of(header)):
        return not any(re.match(r"[-+]?\d", str(cell)) for cell in cells)  # else it is a meter
    return 2 * len(units) > len(cells) and (not header or any(len(unit) > 1 for unit in units))


def is_unit_row(row: Row) -> bool:
    labelled = bool(_HEADER.fullmatch(key_of(row.cells[0]))) and holds_units("unit", row.cells[1:])
    return labelled or holds_units("", row.cells[not is_unit(row.cells[0]) :])


def split_unit(header: str) -> tuple[str, str]:
    """Return a header without the unit at its end, and that unit. A name like p_kw stays whole."""
    if (found := BRACKET.search(header)) and is_unit(found[1]):
        return header[: found.start()], found[1].strip()
    if (found := _SUFFIX.search(header)) and is_unit(found[2]):
        return header if found[1] else header[: found.start()], found[2]
    return header, ""


def column_units(table: Table, columns: list[int]) -> list[str]:
    """Return the unit of each column: from a row of units, else its header, else a title."""
    above = [row for row in table.sheet.head if row.line < table.header.line]
    rows = [row for row in (*table.notes, *above[-2:]) if is_unit_row(row)]
    rows = [row for row in rows if row in table.notes or len(row.cells) > max(columns)]
    titles = " ".join(str(cell) for row in above if row not in rows for cell in row.cells)
    words = re.findall(r"(?:\bin |\b(?:units?|einheit)\W+|[(\[])(\w{2,})", titles, re.I)
    title = [*{word for word in words if is_unit(word)}]

    def unit(k: int) -> str:
        cells = [str(row.cells[k]) for row in rows if k < len(row.cells)]
        return next(
            filter(None, [*cells, split_unit(table.names[k])[1], *title[: len(title) == 1]]), ""
        )

    return [unit(k) for k in columns]


def to_pandapower(
    table: Table, units: pd.Series, kind: Ints, kv: Floats, hours: Any = np.nan
) -> Floats:
    """Return the factor for the unit in each line, as `factors_of` does, or refuse it."""
    factors = factors_of(units, kind, kv, hours)
    for k in np.flatnonzero(np.isnan(factors))[:1]:
        unit, cause = unit_of(units.iloc[k]), f"is not known. Write one of {KNOWN}"
        if unit and kind[k] not in (-1, *unit.kinds):
            cause = "does not fit the measurement_type of its meter. Check both"
        elif unit and unit.per == "kv":
            cause = "needs the rated voltage of its meter's bus. Pass net=net, with that meter"
        elif unit:
            cause = "is an energy, and needs regular times, or a start and an end. Give the power"
        raise table.error(units.index[k], f"the unit {units.iloc[k]!r} {cause}")
    return factors


def warn_of_units(table: Table, units: Iterable[str]) -> None:
    if scaled := sorted(
        u for u in {*units} if (known := unit_of(u)) and (known.factor != 1 or known.per)
    ):
        warn(f"Values in {listing(scaled)} of {table.sheet} were converted.")
