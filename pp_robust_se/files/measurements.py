"""A table of measurements: one row for each meter."""

import os
import re

import numpy as np
import pandas as pd

from ..adapter.grid import require_net
from ..adapter.internals import Net
from ..adapter.table import KINDS, rated_kv, read_codes, read_table
from ..adapter.units import unit_of
from ..arrays import Floats
from ..errors import WARNING_FILTERS, listing, nearest
from .numbers import Numbers, marks_of
from .quality import is_quality, mark_bad, warn_of_missing
from .sheets import Sheet, open_sheets
from .table import BRACKET, Table, by_key, find_table, key_of, texts_of
from .units import column_units, holds_units, is_unit_row, split_unit, to_pandapower, warn_of_units

_REQUIRED = ("measurement_type", "element_type", "element", "value", "std_dev")
_KNOWN = by_key(
    {
        **dict.fromkeys(("element_type", "side", "pseudo", "phase"), ()),
        "name": ("tag", "meter", "tag name", "meter name"),
        "measurement_type": ("type", "meas_type", "quantity"),
        "element": ("element index", "element name"),
        "value": ("reading",),
        "std_dev": ("std", "stdev", "sigma", "standard deviation"),
        "index": ("Unnamed: 0",),
    }
)


def read_measurements(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    net: Net | None = None,
) -> pd.DataFrame:
    """Read a table for `net.measurement` from a CSV or Excel file with its columns.

    `name` and `side` may be left out, and an `element` may be a name. Units are converted, and a
    reading that is marked as bad becomes NaN, each with a warning.

    Args:
        decimal: "." or ",", where the file leaves that open.
        encoding: Of a text file that is not UTF-8, UTF-16 or cp1252, such as "cp1250".
        sheet: Of a workbook with several such tables.
        net: Gives the rated voltages that turn V and kV into pu.

    Returns:
        One row for each meter, in pandapower's units. Further columns are kept.

    Raises:
        MeasurementError: It names the line, and any option that would settle the matter.

    Example:
        net.measurement = read_measurements("readings.csv", net=net)
    """
    with WARNING_FILTERS:
        sheets = open_sheets(path, encoding, sheet)
        return _read(
            find_table(sheets, _find_header, f"the columns {listing(_REQUIRED)}"), decimal, net
        )


def _find_header(sheet: Sheet) -> Table | None:
    for k, row in enumerate(sheet.head):
        if len({_role(cell) for cell in row.cells}.intersection(_REQUIRED)) > 2:
            notes = [
                below for below in sheet.head[k + 1 : k + 2] if not any(map(marks_of, below.cells))
            ]
            return Table(sheet, row, tuple(note for note in notes if is_unit_row(note)))
    return None


def _role(header: str) -> str | None:
    name, unit = split_unit(str(header))
    return _KNOWN.get(key_of(name.removesuffix(f"_{unit}")))


def _read(table: Table, decimal: str | None, net: Net | None) -> pd.DataFrame:
    names = table.names
    columns = table.columns({key_of(name): role for name in names if (role := _role(name))})
    if missing := [name for name in _REQUIRED if name not in columns]:
        hint = nearest(missing[0], [name for name in names if not _role(name)])
        raise table.error(table.header.line, f"the header lacks {listing(missing)}{hint}")
    if not len(cells := table.cells(columns["std_dev"])):
        raise table.error(table.header.line, "there are no readings below the header")
    texts = {k: texts_of(cells[k]).astype(object) for k in cells}
    blank, by_header = pd.Series("", cells.index), {name: texts[k] for name, k in columns.items()}
    frame = pd.DataFrame({"name": [name or None for name in by_header.get("name", blank)]})
    for name in (*_REQUIRED, "side", *sorted({"pseudo", "phase"} & by_header.keys())):
        text = by_header.get(name, blank)
        frame[name] = (
            _indices(text) if name in ("element", "side") else [c.lower() or None for c in text]
        )

    value, std = columns["value"], columns["std_dev"]
    in_percent = texts[std].str.endswith("%")
    cells[std] = cells[std].astype(object).mask(in_percent, texts[std].str.rstrip(" %"))
    numbers, units = Numbers(table, [value, std], decimal), {"value": blank, "std_dev": blank}
    values = numbers.read(cells[[value, std]])
    for k, text in texts.items():
        is_index, filled = k == columns.get("index", None if names[0] else 0), set(text) - {""}
        if is_index and (index := _indices(text)).dtype.kind == "i" and index.is_unique:
            frame.index = pd.Index(index.to_numpy())
        elif k not in columns.values() and filled and holds_units(names[k] or "?", filled):
            units["std_dev" if re.search("std|sigma", key_of(names[k])) else "value"] = text
        elif (is_index or k not in columns.values()) and filled:
            frame[names[k] or f"column {k + 1}"] = _indices(text).to_numpy()
            if is_quality(names[k], filled):
                values[:, :1] = mark_bad(table, cells[k], values[:, :1], numbers.missing)
    units["std_dev"] = units["std_dev"].mask(in_percent, "%")
    frame[["value", "std_dev"]] = np.where(np.isinf(values), np.nan, values)
    frame[["value", "std_dev"]] = _converted(table, frame, [value, std], units, net)
    warn_of_missing(table, numbers.missing)
    return frame


def _converted(
    table: Table,
    frame: pd.DataFrame,
    columns: list[int],
    units: dict[str, pd.Series],
    net: Net | None,
) -> Floats:
    """Return the value and the std_dev. Without a unit of its own, that has the value's."""
    kind = read_codes(frame.measurement_type, {name: k for k, name in enumerate(KINDS)})
    kv, found = np.full(len(frame), np.nan), list[pd.Series]()
    for k, shared, of_rows in zip(
        columns, column_units(table, columns), units.values(), strict=True
    ):
        shared = shared or "".join(BRACKET.findall(table.names[k]))
        # The unit of a whole column is meant only for the readings that can have it.
        unit = None if shared == "%" else unit_of(shared)
        found.append(
            of_rows.mask((of_rows == "") & (unit is None or np.isin(kind, unit.kinds)), shared)
        )
    is_share, found[1] = found[1] == "%", found[1].mask(found[1].isin(["", "%"]), found[0])
    if net is not None and pd.concat(found).str.contains("(?i)^k?v").any():
        require_net(net)
        kv = rated_kv(net, read_table(net, frame))
    value, std = (
        frame[name] * to_pandapower(table, unit, kind, kv)
        for name, unit in zip(units, found, strict=True)
    )
    warn_of_units(table, pd.concat(found))
    # A share of nothing would make a reading exact, so a zero counts as the usual size of its type.
    size = value.abs().where(value != 0)
    size = size.fillna(size.groupby(kind).transform("median")).fillna(1.0).to_numpy()
    return np.column_stack([value, np.where(is_share, frame.std_dev / 100 * size, std)])


def _indices(cells: pd.Series) -> pd.Series:
    """Return whole numbers as such, and names as they are."""
    is_whole = cells.str.fullmatch(r"-?\d{1,18}([.,]0+)?")
    labels = [
        int(re.split("[.,]", c)[0]) if whole else c or None
        for c, whole in zip(cells, is_whole, strict=True)
    ]
    return pd.Series(labels, dtype=np.int64 if is_whole.all() else object)
